//! Applying the stream's messages to this node's relay.

use async_nats::jetstream::stream::{RawMessageErrorKind, Stream};
use bytes::Bytes;
use isogloss_core::{BoxError, async_trait};
use isogloss_record::{LogEntry, PublicKey, Record, Relay, Timestamp};

use super::pack::{Entry, Item};
use super::{NatsRecordLog, PASSING};
use crate::stream::{Label, Reader, Stored, Sweeper};
use crate::wire;

pub(super) struct Indexer {
    pub(super) log: NatsRecordLog,
    pub(super) relay: Relay,
    /// Ahead of the relay's own, which moves only when the store changes.
    pub(super) position: u64,
}

#[async_trait]
impl Reader for Indexer {
    async fn start(&mut self, stream: &Stream, label: &Label) -> Result<u64, BoxError> {
        self.position = self.position.max(self.relay.position().await?);
        if label.id != self.log.id() {
            Err("the broker has lost it: restore it, or restart this node to begin empty".into())
        } else if stream.cached_info().state.last_sequence < self.position {
            Err("it ends before this node's copy does: restore it, or delete the copy".into())
        } else {
            Ok(self.position)
        }
    }

    async fn apply(
        &mut self,
        stream: &Stream,
        messages: Vec<Stored>,
        sweeper: &mut Sweeper,
    ) -> Result<(), BoxError> {
        let (mut entries, mut tickets, mut position) = (Vec::new(), Vec::new(), self.position);
        for message in messages {
            position = message.position;
            let is_passing = message.subject.ends_with(PASSING);
            if is_passing {
                sweeper.mark(&message);
            }
            let Item::Pack {
                ticket,
                pieces,
                rest,
            } = wire::decode(&message.payload)?.0
            else {
                continue;
            };
            let pack = match join(stream, &pieces, rest).await? {
                Some(pack) => wire::decode::<Vec<Entry>>(&pack)?.0,
                None if is_passing => continue,
                None => return Err(format!("a piece of message {position} is missing").into()),
            };
            tickets.push((ticket, pack.len()));
            for entry in pack {
                entries.push(LogEntry::new(
                    // The node that took it has checked its signature.
                    Record::parse_trusted(entry.record)?,
                    Timestamp::from_millis(entry.received),
                    entry.submitter.map(PublicKey::from_bytes),
                ));
            }
        }
        if !entries.is_empty() {
            let mut codes = self.relay.apply(entries, position).await?.into_iter();
            let mut verdicts = self.log.0.verdicts.lock();
            for (ticket, count) in tickets {
                let codes = codes.by_ref().take(count).collect();
                verdicts.entry(ticket).and_modify(|it| *it = codes);
            }
        }
        self.position = position;
        Ok(())
    }
}

/// A pack's bytes, unless a piece is gone.
async fn join(stream: &Stream, pieces: &[u64], rest: Bytes) -> Result<Option<Bytes>, BoxError> {
    let mut whole = Vec::new();
    for &position in pieces {
        let message = match stream.get_raw_message(position).await {
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => return Ok(None),
            fetched => fetched?,
        };
        let Item::Piece(piece) = wire::decode(&message.payload)?.0 else {
            return Ok(None);
        };
        whole.extend_from_slice(&piece);
    }
    Ok(Some(match pieces {
        [] => rest,
        _ => [whole, rest.into()].concat().into(),
    }))
}
