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
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::Journal;
use crate::link::{Link, random};

/// An idle pull is answered after this long, which shows that the consumer lives.
const PULL_EXPIRY: Duration = Duration::from_secs(1);
const PULL_SILENCE: Duration = Duration::from_secs(4);

/// The most that one pull can bring. A server cuts off a client that has 64 MB waiting.
const PULL_BYTES: usize = 32 << 20;

/// How long the rest of a write is waited for, and how many of its messages are kept together.
const REST_WAIT: Duration = Duration::from_millis(250);
const GROUP: usize = 4096;

/// In a NATS cluster, word of a new consumer can reach our server after its creation is confirmed.
const INFANCY: Duration = Duration::from_secs(2);
const PULL_RETRY: Duration = Duration::from_millis(20);

/// How long the consumer of a node that has died takes up a place in the account.
const LINGER: Duration = Duration::from_secs(15);

/// How long the deletion of the last consumer may hold up the next.
const DELETION_WAIT: Duration = Duration::from_millis(250);

const NO_ANSWER: &str = "no answer";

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
    next_pull: Instant,
    /// When the consumer was last asked or heard, and when it last had a message.
    heard: Instant,
    fed: Instant,
    received: u64,
    pending: u64,
    /// Received, and not yet handed out.
    ready: Vec<Stored>,
    position: u64,
}

impl<'a> Cursor<'a> {
    pub(super) async fn open(
        link: &'a Link,
        journal: &Journal,
        stream: &Stream,
        after: u64,
        patience: Duration,
    ) -> Result<Self, BoxError> {
        journal.delete_consumer(link, DELETION_WAIT).await;
        link.check()?;
        // With a name of our own, it can be deleted even if its creation is never confirmed.
        let name = format!("{:016x}", random());
        *journal.consumer.lock() = Some(name.clone());
        let created = timeout(patience, stream.create_consumer(config(name, after)));
        let consumer = link.guard(created).await?.map_err(|_| NO_ANSWER)??;
        let now = Instant::now();
        let batch = (PULL_BYTES / link.client.max_payload()).clamp(1, 256);
        let inbox = Subject::from(link.client.new_inbox());
        let replies = link.require(link.client.subscribe(inbox.clone())).await?;
        Ok(Self {
            link,
            pending: consumer.cached_info().num_pending,
            consumer,
            created: now,
            inbox,
            replies: replies.ready_chunks(batch + 1),
            batch,
            owed: 0,
            next_pull: now,
            heard: now,
            fed: now,
            received: 0,
            ready: Vec::new(),
            position: after,
        })
    }

    /// Whether all that the consumer's server had, when it last said, has been handed out.
    pub(super) fn is_drained(&self) -> bool {
        self.pending == 0 && self.ready.is_empty()
    }

    /// Whether no more than a pull is left, which is as near as a busy stream lets a reader come.
    pub(super) fn is_near_end(&self) -> bool {
        self.pending <= self.batch as u64
    }

    pub(super) fn idle_for(&self) -> Duration {
        self.fed.elapsed()
    }

    /// All up to here has been handed out.
    pub(super) fn position(&self) -> u64 {
        self.position
    }

    pub(super) fn skip_to(&mut self, position: u64) {
        self.position = self.position.max(position);
    }

    /// The next messages, or none after a quiet while. They end with one that `has_more` only if
    /// the rest does not come. Cancel safe.
    pub(super) async fn next(
        &mut self,
        has_more: impl Fn(&Stored) -> bool,
    ) -> Result<Vec<Stored>, BoxError> {
        if self.ready.is_empty() && !self.read(PULL_SILENCE).await? {
            return Err(NO_ANSWER.into());
        }
        while self.ready.len() < GROUP
            && self.ready.last().is_some_and(&has_more)
            && self.read(REST_WAIT).await?
        {}
        // A server that is behind starts from its own end, wherever it was asked to.
        self.ready.retain(|it| it.position > self.position);
        self.skip_to(self.ready.last().map_or(0, |it| it.position));
        Ok(std::mem::take(&mut self.ready))
    }

    /// Tells whether anything came in time.
    async fn read(&mut self, wait: Duration) -> Result<bool, BoxError> {
        if self.owed == 0 {
            if self.next_pull > Instant::now() {
                sleep_until(self.next_pull).await;
            }
            let pull = pull::BatchConfig {
                batch: self.batch,
                expires: Some(PULL_EXPIRY),
                ..Default::default()
            };
            let pulled = self.consumer.request_batch(pull, self.inbox.clone());
            self.link.require(pulled).await?;
            (self.owed, self.heard) = (self.batch, Instant::now());
        }
        let replies = timeout_at(self.heard + wait, self.replies.next());
        let Ok(Some(replies)) = self.link.guard(replies).await? else {
            return Ok(false);
        };
        self.heard = Instant::now();
        for reply in replies {
            match reply.status {
                None | Some(StatusCode::OK) => self.accept(reply)?,
                // Whatever was pending has been removed since.
                Some(StatusCode::TIMEOUT) if self.owed == self.batch => {
                    (self.owed, self.pending) = (0, 0);
                }
                Some(StatusCode::TIMEOUT) => self.owed = 0,
                Some(StatusCode::NO_RESPONDERS) if self.created.elapsed() < INFANCY => {
                    (self.owed, self.next_pull) = (0, self.heard + PULL_RETRY);
                }
                Some(status) => {
                    let text = reply.description.unwrap_or_default();
                    return Err(format!("a pull was answered with {status} {text}").into());
                }
            }
        }
        Ok(true)
    }

    fn accept(&mut self, message: Message) -> Result<(), BoxError> {
        let context = self.link.jetstream.clone();
        let message = jetstream::Message { message, context };
        let info = message.info()?;
        self.owed = self.owed.saturating_sub(1);
        self.received += 1;
        if info.consumer_sequence != self.received {
            return Err("a message was lost on its way here".into());
        }
        let position = info.stream_sequence;
        (self.pending, self.fed) = (info.pending, self.heard);
        self.ready.push(Stored {
            subject: message.message.subject,
            position,
            payload: message.message.payload,
        });
        Ok(())
    }
}

fn config(name: String, after: u64) -> pull::Config {
    pull::Config {
        name: Some(name),
        deliver_policy: match after {
            0 => DeliverPolicy::All,
            _ => DeliverPolicy::ByStartSequence {
                start_sequence: after + 1,
            },
        },
        ack_policy: AckPolicy::None,
        inactive_threshold: LINGER,
        memory_storage: true,
        num_replicas: 1,
        ..Default::default()
    }
}
