//! Writing to a stream.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, StorageType};
use bytes::Bytes;
use isogloss_core::Unavailable;
use tokio::sync::Semaphore;

use super::Journal;
use crate::link::Link;

/// How many messages of one write are sent before their acknowledgements are awaited.
const WINDOW: usize = 256;

/// How much of all writes to a stream awaits acknowledgement. A message counts as one, and as one
/// more for each `UNIT_BYTES`.
const IN_FLIGHT: usize = 1024;
const UNIT_BYTES: usize = 16 << 10;

/// What JetStream stores beside a message's payload, with a long subject.
const MESSAGE_OVERHEAD: usize = 160;

const STUCK: &str = "writes are not acknowledged";

/// Each stream has its own, so that a flood of writes to one does not hold up another.
pub(super) struct Writer {
    in_flight: Semaphore,
    is_stuck: AtomicBool,
    /// How many copies of a write take from the [room](super::Room) that all streams share.
    shared_copies: AtomicUsize,
}

impl Writer {
    pub(super) fn new() -> Self {
        Self {
            in_flight: Semaphore::new(IN_FLIGHT),
            is_stuck: AtomicBool::new(false),
            shared_copies: AtomicUsize::new(0),
        }
    }

    /// Takes in how the stream is set up. One with `max_bytes` has its room reserved by the server.
    pub(super) fn note(&self, config: &Config) {
        let shares = config.storage == StorageType::File && config.max_bytes <= 0;
        let copies = if shares { config.num_replicas } else { 0 };
        self.shared_copies.store(copies, SeqCst);
    }
}

impl Journal {
    /// Refuses messages of these sizes if they would take the room that revocations need.
    pub(crate) async fn make_room(
        &self,
        link: &Link,
        sizes: impl IntoIterator<Item = usize>,
    ) -> Result<(), Unavailable> {
        let copies = self.writer.shared_copies.load(SeqCst);
        let sizes = sizes
            .into_iter()
            .map(|size| (size + MESSAGE_OVERHEAD) as u64);
        let bytes = sizes.sum();
        match self.spec.is_vital || copies == 0 || link.room.take(link, bytes, copies).await {
            true => Ok(()),
            false => Err(self.unavailable("the broker's storage is full")),
        }
    }

    /// Stores messages in order, each under the last token of its subject. Gives their positions.
    pub(crate) async fn store(
        &self,
        link: &Link,
        messages: &[(impl AsRef<str> + Sync, Bytes)],
    ) -> Result<Vec<u64>, Unavailable> {
        let mut positions = Vec::with_capacity(messages.len());
        for window in messages.chunks(WINDOW) {
            // All at once, so that no writer waits while it holds a part.
            let units = window.iter().map(|it| 1 + it.1.len() / UNIT_BYTES);
            let units = units.sum::<usize>().min(IN_FLIGHT) as u32;
            let turn = self.writer.in_flight.acquire_many(units);
            let _turn = link.require(turn).await?;
            self.check_unstuck()?;
            let stored = link.guard(async {
                let mut acknowledgements = Vec::with_capacity(window.len());
                for (token, payload) in window {
                    let subject = self.spec.subject(token.as_ref());
                    acknowledgements.push(link.jetstream.publish(subject, payload.clone()).await?);
                }
                for acknowledgement in acknowledgements {
                    positions.push(acknowledgement.await?.sequence);
                }
                Ok(())
            });
            stored.await?.map_err(|error: PublishError| {
                let is_stuck = error.kind() == PublishErrorKind::TimedOut;
                self.writer.is_stuck.fetch_or(is_stuck, SeqCst);
                self.unavailable(error)
            })?;
        }
        Ok(positions)
    }

    /// Stores a message only if the last one of its subject is at `last`, or with 0 if there is none.
    pub(crate) async fn store_after(
        &self,
        link: &Link,
        token: &str,
        payload: Bytes,
        last: u64,
    ) -> Result<Option<u64>, Unavailable> {
        let message = PublishMessage::build().payload(payload);
        let message = message.expected_last_subject_sequence(last);
        let subject = self.spec.subject(token);
        let stored = async { link.jetstream.send_publish(subject, message).await?.await };
        match link.guard(stored).await? {
            Ok(acknowledgement) => Ok(Some(acknowledgement.sequence)),
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
            Err(error) => Err(self.unavailable(error)),
        }
    }

    pub(super) fn check_unstuck(&self) -> Result<(), Unavailable> {
        match self.writer.is_stuck.load(SeqCst) {
            true => Err(self.unavailable(STUCK)),
            false => Ok(()),
        }
    }

    /// After a write got no answer, finds out whether one would now, by one that is sure to be refused.
    pub(super) async fn try_unstick(&self, link: &Link) {
        if self.check_unstuck().is_ok() {
            return;
        }
        let write = || async {
            let message = PublishMessage::build().expected_stream("another");
            let subject = self.spec.subject("trial");
            link.jetstream.send_publish(subject, message).await?.await
        };
        if let Ok(Err(refusal)) = link.insist(write).await
            && refusal.kind() == PublishErrorKind::Other
        {
            self.writer.is_stuck.store(false, SeqCst);
        }
    }
}
