//! Reads a stream from where a node left off, and then as it grows.
//!
//! The client's ordered consumer mends its faults in silence. Here each one must fail the node's
//! health, so the pulling is our own.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::{self, stream::Stream};
use async_nats::{Message, StatusCode, Subject};
use bytes::Bytes;
use futures_util::StreamExt;
use isogloss_core::storage::StorageError;
use isogloss_core::{BoxError, async_trait};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::sweeper::KEPT;
use super::{Journal, Label, OPEN_PATIENCE, Progress, RETRY, Sweeper};
use crate::Nats;
use crate::link::{Link, SILENCE};

/// An idle pull is answered after this long, which shows that JetStream lives.
const PULL_EXPIRY: Duration = Duration::from_secs(2);

/// The most that one pull can bring. A server cuts off a client that has 64 MB waiting.
const PULL_BYTES: usize = 32 << 20;

/// What a stream's messages are for.
#[async_trait]
pub(crate) trait Reader: Send + 'static {
    /// Begins a reading, and gives the position after which it starts.
    async fn start(&mut self, stream: &Stream, label: &Label) -> Result<u64, BoxError>;

    /// Takes in the next messages. A fault does not cancel the call.
    async fn apply(
        &mut self,
        stream: &Stream,
        messages: Vec<Stored>,
        sweeper: &mut Sweeper,
    ) -> Result<(), BoxError>;

    /// Called once in a reading, when all that was there has been applied.
    fn caught_up(&mut self) {}
}

pub(crate) struct Stored {
    pub(crate) subject: Subject,
    pub(crate) position: u64,
    pub(crate) payload: Bytes,
}

/// Returns once `reader` has caught up. It is kept up to date until the task is dropped.
pub(crate) async fn follow(
    nats: &Nats,
    journal: &Arc<Journal>,
    reader: impl Reader,
) -> Result<JoinSet<()>, StorageError> {
    let (opened, outcome) = oneshot::channel();
    let follower = Follower {
        journal: Arc::clone(journal),
        reader,
        sweeper: Sweeper::new(),
        opened: Some(opened),
    };
    let mut task = JoinSet::new();
    task.spawn(follower.run(nats.clone()));
    outcome.await.map_err(StorageError::failed)??;
    Ok(task)
}

struct Follower<R> {
    journal: Arc<Journal>,
    reader: R,
    sweeper: Sweeper,
    opened: Option<oneshot::Sender<Result<(), StorageError>>>,
}

/// The state of one consumer.
struct Cursor {
    position: u64,
    received: u64,
    pending: u64,
    /// What `received` must come to, and by when.
    goal: Option<(u64, Instant)>,
}

impl<R: Reader> Follower<R> {
    async fn run(mut self, nats: Nats) {
        let mut failing_since = None;
        loop {
            let link = nats.links.working().await;
            let Err(error) = self.read(&link).await;
            let cause = error.to_string();
            let behind = Progress::Behind(Some(cause.clone()));
            let before = self.journal.progress.send_replace(behind);
            let stream = self.journal.name();
            match before {
                // A link that fails closes the clients itself.
                _ if link.check().is_err() => {}
                Progress::Live(..) => {
                    tracing::error!(
                        stream,
                        cause,
                        "closing all clients, for lack of shared state"
                    );
                    nats.local.interrupt();
                }
                Progress::Behind(known) if known.as_ref() == Some(&cause) => {}
                Progress::Behind(_) => tracing::warn!(stream, cause, "cannot catch up yet"),
            }
            let since = failing_since.get_or_insert_with(Instant::now);
            if self.opened.is_some() && since.elapsed() > OPEN_PATIENCE {
                return self.report(Err(StorageError::failed(self.journal.unavailable(cause))));
            }
            drop(link);
            sleep(RETRY).await;
        }
    }

    async fn read(&mut self, link: &Link) -> Result<Infallible, BoxError> {
        let (stream, label) = self.journal.spec.open(link).await?;
        let head = stream.cached_info().state.last_sequence;
        let after = self.reader.start(&stream, &label).await?;
        let consumer = link.guard(stream.create_consumer(config(after))).await??;
        let batch = (PULL_BYTES / link.client.max_payload()).clamp(1, 256);
        let inbox = Subject::from(link.client.new_inbox());
        let replies = link.require(link.client.subscribe(inbox.clone())).await?;
        let mut replies = replies.ready_chunks(batch + 1);
        let mut cursor = Cursor {
            position: after,
            received: 0,
            pending: consumer.cached_info().num_pending,
            goal: None,
        };
        let (mut is_live, mut owed) = (false, 0);
        loop {
            let is_near = cursor.position >= head && cursor.pending <= batch as u64;
            if !is_live && (cursor.pending == 0 || is_near) {
                is_live = true;
                cursor.position = cursor.position.max(head);
                self.reader.caught_up();
            }
            if is_live {
                cursor.keep_pace()?;
                self.advance(link, cursor.position);
                self.sweeper.sweep_if_due(&stream);
            }
            if owed == 0 {
                let pull = pull::BatchConfig {
                    batch,
                    expires: Some(PULL_EXPIRY),
                    ..Default::default()
                };
                let pulled = consumer.request_batch(pull, inbox.clone());
                link.require(pulled).await?;
                owed = batch;
            }
            let arrived = link.guard(timeout(SILENCE, replies.next())).await?;
            let mut messages = Vec::new();
            for reply in arrived.ok().flatten().ok_or("no answer")? {
                match reply.status {
                    None | Some(StatusCode::OK) => messages.push(cursor.accept(link, reply)?),
                    Some(StatusCode::TIMEOUT) => owed = 0,
                    Some(status) => {
                        let text = reply.description.unwrap_or_default();
                        return Err(format!("a pull was answered with {status} {text}").into());
                    }
                }
            }
            owed = owed.saturating_sub(messages.len());
            if !messages.is_empty() {
                let sweeper = &mut self.sweeper;
                self.reader.apply(&stream, messages, sweeper).await?;
            } else if cursor.pending > 0 {
                link.guard(cursor.recount(&consumer)).await??;
            }
        }
    }

    fn advance(&mut self, link: &Link, position: u64) {
        let live = Progress::Live(link.id, position);
        self.journal.progress.send_replace(live);
        if self.opened.is_some() {
            link.local.register(&self.journal);
            self.report(Ok(()));
        }
    }

    fn report(&mut self, outcome: Result<(), StorageError>) {
        if let Some(opened) = self.opened.take() {
            // With no one waiting, this task is about to be dropped.
            let _ = opened.send(outcome);
        }
    }
}

impl Cursor {
    fn accept(&mut self, link: &Link, message: Message) -> Result<Stored, BoxError> {
        let context = link.jetstream.clone();
        let message = jetstream::Message { message, context };
        let info = message.info()?;
        self.received += 1;
        if info.consumer_sequence != self.received {
            return Err("a message was lost on its way here".into());
        }
        (self.position, self.pending) = (info.stream_sequence, info.pending);
        Ok(Stored {
            subject: message.message.subject,
            position: self.position,
            payload: message.message.payload,
        })
    }

    /// What was pending may have been removed since.
    async fn recount(&mut self, consumer: &PullConsumer) -> Result<(), BoxError> {
        let info = consumer.get_info().await?;
        if info.delivered.consumer_sequence != self.received {
            return Err("a message was lost on its way here".into());
        }
        self.pending = info.num_pending;
        Ok(())
    }

    /// Fails before the node is so far behind that messages could be swept away unseen.
    fn keep_pace(&mut self) -> Result<(), BoxError> {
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
