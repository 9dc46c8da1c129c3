//! The records that were live at one position, which stand in for all of the log before it.
//!
//! Replaced records cannot simply be deleted one by one: whether a record is accepted depends on
//! what was stored at the time, so a node that read what was left would decide differently.

use async_nats::jetstream::stream::Stream;
use bytes::{Bytes, BytesMut};
use isogloss_core::BoxError;
use isogloss_record::LogEntry;
use serde::{Deserialize, Serialize};

use super::pack::{Entry, Item};
use crate::stream::{Spec, found};
use crate::wire;

/// The last tokens of the subjects of an [`Item::Claim`] and of an [`Item::Snapshot`].
pub(super) const CLAIM: &str = "claim";
pub(super) const SNAPSHOT: &str = "snapshot";

/// Its entries lie one after another, cut into pieces, on a subject of its own.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Snapshot {
    /// Where its claim is. All before that may be gone.
    pub(super) claim: u64,
    /// Up to where it covers the log, and the last position there that changed anything.
    pub(super) position: u64,
    pub(super) changed: u64,
    pub(super) pieces: u64,
}

/// Reads a snapshot's entries, a piece at a time.
pub(super) struct Loader<'a> {
    stream: &'a Stream,
    subject: String,
    after: u64,
    pieces_left: u64,
    unread: BytesMut,
}

impl Snapshot {
    /// The latest, and where it is.
    pub(super) async fn last(
        stream: &Stream,
        spec: &Spec,
    ) -> Result<Option<(u64, Self)>, BoxError> {
        let subject = spec.subject(SNAPSHOT);
        let Some(message) = found(stream.get_last_raw_message_by_subject(&subject).await)? else {
            return Ok(None);
        };
        match wire::decode(&message.payload)?.0 {
            Item::Snapshot(snapshot) => Ok(Some((message.sequence, snapshot))),
            _ => Err("its snapshot is malformed".into()),
        }
    }

    /// The last token of the subject of the pieces that go with a claim.
    pub(super) fn token(claim: u64) -> String {
        format!("kept-{claim}")
    }

    pub(super) fn load<'a>(&self, stream: &'a Stream, spec: &Spec) -> Loader<'a> {
        Loader {
            stream,
            subject: spec.subject(&Self::token(self.claim)),
            after: self.claim,
            pieces_left: self.pieces,
            unread: BytesMut::new(),
        }
    }
}

impl Loader<'_> {
    pub(super) async fn next(&mut self) -> Result<Option<Vec<LogEntry>>, BoxError> {
        if self.pieces_left == 0 {
            return match self.unread.is_empty() {
                true => Ok(None),
                false => Err("its snapshot is malformed".into()),
            };
        }
        let (stream, subject) = (self.stream, &self.subject);
        let message = stream.get_first_raw_message_by_subject(subject, self.after + 1);
        let message = found(message.await)?.ok_or("a piece of its snapshot is missing")?;
        (self.after, self.pieces_left) = (message.sequence, self.pieces_left - 1);
        if let Item::Piece(piece) = wire::decode(&message.payload)?.0 {
            self.unread.extend_from_slice(&piece);
        }
        let mut entries = Vec::new();
        while let Some(entry) = self.take_entry() {
            entries.push(rmp_serde::from_slice::<Entry>(&entry)?.try_into()?);
        }
        Ok(Some(entries))
    }

    fn take_entry(&mut self) -> Option<Bytes> {
        let (length, rest) = self.unread.split_first_chunk()?;
        let (start, length) = (length.len(), u32::from_be_bytes(*length) as usize);
        (length <= rest.len()).then(|| {
            self.unread
                .split_to(start + length)
                .split_off(start)
                .freeze()
        })
    }
}

/// Adds an entry to a snapshot's bytes, after its length.
pub(super) fn append(out: &mut BytesMut, entry: &LogEntry) {
    let mut encoded = Vec::new();
    wire::append(&mut encoded, &Entry::from(entry));
    out.extend_from_slice(&(encoded.len() as u32).to_be_bytes());
    out.extend_from_slice(&encoded);
}
