//! How entries are grouped into the stream's messages.

use bytes::Bytes;
use isogloss_core::BoxError;
use isogloss_record::{Flags, LogEntry, PublicKey, Record, Timestamp};
use serde::{Deserialize, Serialize};

use super::snapshot::Snapshot;
use crate::link::{Link, random};

const MAX_PIECE_BYTES: usize = 512 << 10;
const ENTRY_OVERHEAD: usize = 96;

#[derive(Serialize, Deserialize)]
pub(super) enum Item {
    /// Some of a snapshot, or of a pack that is too large for one message.
    Piece(Bytes),
    /// Entries: the pieces at these positions, and then `rest`. A node may resume between a piece
    /// and its pack, so pieces are fetched when needed and not remembered.
    Pack {
        ticket: u64,
        pieces: Vec<u64>,
        rest: Bytes,
    },
    /// A node has begun on a snapshot.
    Claim,
    /// A snapshot is complete.
    Snapshot(Snapshot),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    record: Bytes,
    received: u64,
    submitter: Option<[u8; 32]>,
}

/// Entries that travel together: all ephemeral, or none.
#[derive(Clone, Copy)]
pub(super) struct Pack<'a> {
    pub(super) ticket: u64,
    pub(super) entries: &'a [LogEntry],
}

pub(super) fn pack<'a>(entries: &'a [LogEntry], link: &Link) -> Vec<Pack<'a>> {
    let mut packs = Vec::new();
    for mut run in entries.chunk_by(|a, b| is_passing(a) == is_passing(b)) {
        while !run.is_empty() {
            let mut total = 0;
            let fitting = run.iter().take_while(|entry| {
                total += entry.record().as_bytes().len() + ENTRY_OVERHEAD;
                total <= piece_bytes(link)
            });
            let entries;
            (entries, run) = run.split_at(fitting.count().max(1));
            let ticket = random();
            packs.push(Pack { ticket, entries });
        }
    }
    packs
}

/// A piece must still fit a message when it is fetched, in base64.
pub(super) fn piece_bytes(link: &Link) -> usize {
    MAX_PIECE_BYTES.min(link.client.max_payload() / 2)
}

pub(super) fn is_passing(entry: &LogEntry) -> bool {
    entry.record().flags().contains(Flags::EPHEMERAL)
}

impl From<&LogEntry> for Entry {
    fn from(entry: &LogEntry) -> Self {
        Self {
            record: entry.record().clone().into_bytes(),
            received: entry.received().as_millis(),
            submitter: entry.submitter().map(|key| *key.as_bytes()),
        }
    }
}

impl TryFrom<Entry> for LogEntry {
    type Error = BoxError;

    fn try_from(entry: Entry) -> Result<Self, BoxError> {
        Ok(Self::new(
            // The node that took it has checked its signature.
            Record::parse_trusted(entry.record)?,
            Timestamp::from_millis(entry.received),
            entry.submitter.map(PublicKey::from_bytes),
        ))
    }
}
