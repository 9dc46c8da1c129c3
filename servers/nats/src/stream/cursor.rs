//! A consumer of one stream.
//!
//! The client's ordered consumer mends its faults in silence. Here each one must fail the node's
//! health, so the pulling is our own.

use std::time::Duration;

use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::{self, stream::Stream};
use async_nats::{Message, StatusCode, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::ReadyChunks;
use isogloss_core::BoxError;
use tokio::time::{Instant, sleep, timeout};

use super::sweeper::KEPT;
use crate::link::{Link, SILENCE};

/// An idle pull is answered after this long, which shows that JetStream lives.
const PULL_EXPIRY: Duration = Duration::from_secs(2);

/// The most that one pull can bring. A server cuts off a client that has 64 MB waiting.
const PULL_BYTES: usize = 32 << 20;

/// How long the rest of a write is waited for, and how many of its messages are kept together.
const REST_WAIT: Duration = Duration::from_millis(250);
const GROUP: usize = 4096;

/// In a NATS cluster, word of a new consumer can reach our server after its creation is confirmed.
const INFANCY: Duration = Duration::from_secs(3);
const PULL_RETRY: Duration = Duration::from_millis(20);

const LOSS: &str = "a message was lost on its way here";

pub(crate) struct Stored {
    pub(crate) subject: Subject,
    pub(crate) position: u64,
    pub(crate) payload: Bytes,
}

pub(super) struct Cursor<'a> {
    link: &'a Link,
    consumer: PullConsumer,
    created: Instant,
    inbox: Subject,
    replies: ReadyChunks<Subscriber>,
    batch: usize,
    /// How many messages the open pull may still bring.
    owed: usize,
    received: u64,
    pending: u64,
    position: u64,
    /// The stream's end when the reading began.
    head: u64,
    /// What `received` must come to, and by when.
    goal: Option<(u64, Instant)>,
}

impl<'a> Cursor<'a> {
    pub(super) async fn open(
        link: &'a Link,
        stream: &Stream,
        after: u64,
    ) -> Result<Self, BoxError> {
        let consumer = link.guard(stream.create_consumer(config(after))).await??;
        let batch = (PULL_BYTES / link.client.max_payload()).clamp(1, 256);
        let inbox = Subject::from(link.client.new_inbox());
        let replies = link.require(link.client.subscribe(inbox.clone())).await?;
        Ok(Self {
            link,
            pending: consumer.cached_info().num_pending,
            consumer,
            created: Instant::now(),
            inbox,
            replies: replies.ready_chunks(batch + 1),
            batch,
            owed: 0,
            received: 0,
            position: after,
            head: stream.cached_info().state.last_sequence,
            goal: None,
        })
    }

    /// Whether all that was there at the start has been read, and no more than a pull has come since.
    pub(super) fn has_caught_up(&self) -> bool {
        self.pending == 0 || self.position >= self.head && self.pending <= self.batch as u64
    }

    /// Once caught up, the position up to which there is nothing left to read.
    pub(super) fn position(&self) -> u64 {
        self.position.max(self.head)
    }

    /// The next messages, or none after a quiet while. They end with one that `has_more` only if
    /// the rest does not come.
    pub(super) async fn next(
        &mut self,
        has_more: impl Fn(&Stored) -> bool,
    ) -> Result<Vec<Stored>, BoxError> {
        let mut messages = Vec::new();
        if !self.read(SILENCE, &mut messages).await? {
            return Err("no answer".into());
        }
        while messages.len() < GROUP
            && messages.last().is_some_and(&has_more)
            && self.read(REST_WAIT, &mut messages).await?
        {}
        if messages.is_empty() && self.pending > 0 && self.created.elapsed() > INFANCY {
            // What was pending may have been removed since.
            let info = self.link.guard(self.consumer.get_info()).await??;
            if info.delivered.consumer_sequence != self.received {
                return Err(LOSS.into());
            }
            self.pending = info.num_pending;
        }
        Ok(messages)
    }

    /// Fails before the node is so far behind that messages could be swept away unseen.
    pub(super) fn keep_pace(&mut self) -> Result<(), BoxError> {
        let limit = KEPT / 2;
        match self.goal {
            Some((_, due)) if due < Instant::now() => {
                return Err(format!("this node is more than {limit:?} behind").into());
            }
            Some((count, _)) if self.received < count && self.pending > 0 => {}
            _ => self.goal = Some((self.received + self.pending, Instant::now() + limit)),
        }
        Ok(())
    }

    /// Tells whether anything came in time.
    async fn read(&mut self, wait: Duration, messages: &mut Vec<Stored>) -> Result<bool, BoxError> {
        if self.owed == 0 {
            let pull = pull::BatchConfig {
                batch: self.batch,
                expires: Some(PULL_EXPIRY),
                ..Default::default()
            };
            let pulled = self.consumer.request_batch(pull, self.inbox.clone());
            self.link.require(pulled).await?;
            self.owed = self.batch;
        }
        let Ok(Some(replies)) = self.link.guard(timeout(wait, self.replies.next())).await? else {
            return Ok(false);
        };
        for reply in replies {
            match reply.status {
                None | Some(StatusCode::OK) => messages.push(self.accept(reply)?),
                Some(StatusCode::TIMEOUT) => self.owed = 0,
                Some(StatusCode::NO_RESPONDERS) if self.created.elapsed() < INFANCY => {
                    self.owed = 0;
                    sleep(PULL_RETRY).await;
                }
                Some(status) => {
                    let text = reply.description.unwrap_or_default();
                    return Err(format!("a pull was answered with {status} {text}").into());
                }
            }
        }
        Ok(true)
    }

    fn accept(&mut self, message: Message) -> Result<Stored, BoxError> {
        let context = self.link.jetstream.clone();
        let message = jetstream::Message { message, context };
        let info = message.info()?;
        self.owed = self.owed.saturating_sub(1);
        self.received += 1;
        if info.consumer_sequence != self.received {
            return Err(LOSS.into());
        }
        (self.position, self.pending) = (info.stream_sequence, info.pending);
        Ok(Stored {
            subject: message.message.subject,
            position: self.position,
            payload: message.message.payload,
        })
    }
}

fn config(after: u64) -> pull::Config {
    pull::Config {
        deliver_policy: match after {
            0 => DeliverPolicy::All,
            _ => DeliverPolicy::ByStartSequence {
                start_sequence: after + 1,
            },
        },
        ack_policy: AckPolicy::None,
        inactive_threshold: KEPT,
        memory_storage: true,
        num_replicas: 1,
        ..Default::default()
    }
}
