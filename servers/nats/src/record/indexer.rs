//! Applying the stream's messages to this node's copy.

use std::sync::Arc;

use async_nats::jetstream::stream::Stream;
use bytes::Bytes;
use isogloss_core::{BoxError, async_trait};
use isogloss_record::wire::SubmissionCode;
use isogloss_record::{LogEntry, Relay, StoreError};

use super::pack::{Entry, Item};
use super::snapshot::Snapshot;
use super::{NatsRecordLog, PASSING};
use crate::stream::{Confined, Label, Reader, Stored, Sweeper, found};
use crate::wire;

/// What a log is applied to. The methods are those of a [`Relay`].
#[async_trait]
pub(super) trait Target: Send + Sync + 'static {
    async fn position(&self) -> Result<u64, StoreError>;
    async fn apply(&self, entries: Vec<LogEntry>, position: u64) -> Result<Codes, StoreError>;
    async fn restore(&self, entries: Vec<LogEntry>, position: u64) -> Result<(), StoreError>;
    fn interrupt(&self);
}

pub(super) type Codes = Vec<SubmissionCode>;

pub(super) struct Indexer {
    log: NatsRecordLog,
    target: Arc<dyn Target>,
    /// Ahead of the target's own, which moves only when it changes.
    position: u64,
    last_claim: u64,
}

/// The entries of one message.
struct Unpacked {
    position: u64,
    ticket: u64,
    pieces: Vec<u64>,
    entries: Vec<LogEntry>,
}

#[async_trait]
impl Reader for Indexer {
    async fn start(&mut self, stream: &Stream, label: &Label) -> Result<u64, BoxError> {
        let stored = self.target.position().await.map_err(confined)?;
        self.position = self.position.max(stored);
        if label.id != self.log.id() {
            return Err(
                "the broker has lost it: restore it, or restart this node to begin empty".into(),
            );
        } else if stream.cached_info().state.last_sequence < self.position {
            return Err(
                "it ends before this node's copy does: restore it, or delete the copy".into(),
            );
        }
        let spec = &self.log.0.journal.spec;
        let Some((_, snapshot)) = Snapshot::last(stream, spec).await? else {
            return Ok(self.position);
        };
        self.last_claim = self.last_claim.max(snapshot.claim);
        if self.position + 1 < snapshot.claim {
            self.target.interrupt();
            if self.position < snapshot.changed {
                let mut loader = snapshot.load(stream, spec);
                while let Some(entries) = loader.next().await? {
                    self.target
                        .restore(entries, stored)
                        .await
                        .map_err(confined)?;
                }
            }
            let done = self.target.restore(Vec::new(), snapshot.position);
            done.await.map_err(confined)?;
            self.position = snapshot.position;
        }
        Ok(self.position)
    }

    async fn apply(
        &mut self,
        stream: &Stream,
        messages: Vec<Stored>,
        sweeper: &mut Sweeper,
    ) -> Result<(), BoxError> {
        self.check_gaps(stream, &messages).await?;
        let end = messages.last().map_or(self.position, |it| it.position);
        let (mut packs, mut last_claim) = (Vec::new(), self.last_claim);
        for message in messages {
            let is_passing = message.subject.ends_with(PASSING);
            if is_passing {
                sweeper.mark(&message);
            }
            let position = message.position;
            match wire::decode(&message.payload)?.0 {
                Item::Claim => last_claim = position,
                // Its pieces are about to be removed. Its writer sees this too, and writes it again.
                Item::Pack { pieces, .. } if pieces.first().is_some_and(|it| *it < last_claim) => {}
                Item::Pack {
                    ticket,
                    pieces,
                    rest,
                } => match unpack(stream, &pieces, rest).await? {
                    Some(entries) => packs.push(Unpacked {
                        position,
                        ticket,
                        pieces,
                        entries,
                    }),
                    None if is_passing => {}
                    None => return Err(format!("a piece of message {position} is missing").into()),
                },
                Item::Piece(_) | Item::Snapshot(_) => {}
            }
        }
        if self.commit(&packs).await.is_err() {
            for pack in &packs {
                if let Err(error) = self.commit(std::slice::from_ref(pack)).await {
                    self.withdraw(stream, pack, error).await?;
                }
            }
        }
        (self.position, self.last_claim) = (end, last_claim);
        Ok(())
    }
}

impl Indexer {
    pub(super) fn new(log: &NatsRecordLog, target: Arc<dyn Target>) -> Self {
        Self {
            log: log.clone(),
            target,
            position: 0,
            last_claim: 0,
        }
    }

    /// A gap is harmless, unless a snapshot has taken the place of what this node had yet to read.
    async fn check_gaps(&self, stream: &Stream, messages: &[Stored]) -> Result<(), BoxError> {
        let positions = messages.iter().map(|it| it.position);
        let gap = (self.position + 1..).zip(positions).find(|(a, b)| a != b);
        if let Some((missing, _)) = gap
            && let Some((_, snapshot)) = Snapshot::last(stream, &self.log.0.journal.spec).await?
            && missing < snapshot.claim
            && missing < stream.get_info().await?.state.first_sequence
        {
            return Err("it was compacted ahead of this node".into());
        }
        Ok(())
    }

    async fn commit(&mut self, packs: &[Unpacked]) -> Result<(), StoreError> {
        let Some(last) = packs.last() else {
            return Ok(());
        };
        let entries = packs.iter().flat_map(|pack| pack.entries.clone()).collect();
        let mut codes = self.target.apply(entries, last.position).await?.into_iter();
        self.position = last.position;
        for pack in packs {
            self.log.settle(
                pack.ticket,
                codes.by_ref().take(pack.entries.len()).collect(),
            );
        }
        Ok(())
    }

    /// Takes a pack that the store has no room for out of the log, if this node has yet to answer for
    /// it. Any other may have been acknowledged, so the node cannot go past it.
    async fn withdraw(
        &self,
        stream: &Stream,
        pack: &Unpacked,
        error: StoreError,
    ) -> Result<(), BoxError> {
        if !self.log.awaits(pack.ticket) {
            return Err(confined(error));
        }
        tracing::error!(%error, "records cannot be stored: answering INTERNAL_ERROR");
        for position in [pack.position].iter().chain(&pack.pieces) {
            stream.delete_message(*position).await?;
        }
        let codes = vec![SubmissionCode::INTERNAL_ERROR; pack.entries.len()];
        self.log.settle(pack.ticket, codes);
        Ok(())
    }
}

#[async_trait]
impl Target for Relay {
    async fn position(&self) -> Result<u64, StoreError> {
        Relay::position(self).await
    }

    async fn apply(&self, entries: Vec<LogEntry>, position: u64) -> Result<Codes, StoreError> {
        Relay::apply(self, entries, position).await
    }

    async fn restore(&self, entries: Vec<LogEntry>, position: u64) -> Result<(), StoreError> {
        Relay::restore(self, entries, position).await
    }

    fn interrupt(&self) {
        Relay::interrupt(self);
    }
}

fn confined(error: StoreError) -> BoxError {
    Confined(error.into()).into()
}

/// A pack's entries, unless a piece is gone.
async fn unpack(
    stream: &Stream,
    pieces: &[u64],
    rest: Bytes,
) -> Result<Option<Vec<LogEntry>>, BoxError> {
    let mut start = Vec::new();
    for &position in pieces {
        let Some(message) = found(stream.get_raw_message(position).await)? else {
            return Ok(None);
        };
        let Item::Piece(piece) = wire::decode(&message.payload)?.0 else {
            return Ok(None);
        };
        start.extend_from_slice(&piece);
    }
    let whole = match pieces {
        [] => rest,
        _ => [start, rest.into()].concat().into(),
    };
    let entries = wire::decode::<Vec<Entry>>(&whole)?.0.into_iter();
    entries
        .map(LogEntry::try_from)
        .collect::<Result<_, _>>()
        .map(Some)
}
