//! The logs as of one entry, so that a journal can drop those before it.

use std::collections::VecDeque;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::codec::{self, Raw, damaged};
use super::keep::Bounds;
use super::log::{Kept, Slot, State};
use super::store::{Counts, LogId, Store};
use super::{Epoch, Millis};
use crate::Bytes;
use crate::storage::StorageError;

const PIECE_BYTES: usize = 256 << 10;

/// All logs at one moment, as pieces for [`Ledger::restore`](super::Ledger::restore). Each is
/// encoded when it is asked for, and starts with the [format's version](super::FORMAT).
pub struct Snapshot {
    parts: VecDeque<Part>,
    piece_bytes: usize,
}

enum Part {
    Counts(Box<Counts>),
    /// With the offset before its first slot as its head.
    Log(LogId, Box<State>),
    Slot(Slot),
    End,
}

#[derive(Serialize, Deserialize)]
enum Written<'a> {
    #[serde(rename = "c")]
    Counts(Counts),
    #[serde(rename = "l")]
    Log {
        id: LogId,
        tenant: &'a str,
        name: &'a str,
        epoch: u64,
        floor: u64,
        bounds: Bounds,
        written: Millis,
        sole_topic: Option<u64>,
    },
    #[serde(rename = "e")]
    Slot(u64, Millis, Option<&'a str>, #[serde(borrow)] Raw<'a>),
    #[serde(rename = "z")]
    End,
}

impl Snapshot {
    pub(super) fn of(store: &Store, max_bytes: usize) -> Self {
        let stats = store.stats();
        let mut parts = VecDeque::with_capacity(stats.logs + stats.events + 2);
        parts.push_back(Part::Counts(Box::new(store.counts.clone())));
        for (id, log) in store.logs() {
            let mut state = Box::new(log.state.clone());
            state.head = log.floor();
            parts.push_back(Part::Log(id, state));
            parts.extend(log.slots().iter().cloned().map(Part::Slot));
        }
        parts.push_back(Part::End);
        let piece_bytes = max_bytes.min(PIECE_BYTES);
        Self { parts, piece_bytes }
    }
}

impl Iterator for Snapshot {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        let first = self.parts.pop_front()?;
        let (mut size, mut parts) = (first.size(), vec![first]);
        while let Some(part) = (self.parts).pop_front_if(|it| size + it.size() <= self.piece_bytes)
        {
            size += part.size();
            parts.push(part);
        }
        let written: Vec<_> = parts.iter().map(Part::written).collect();
        Some(codec::encode(&written, size))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

impl Part {
    /// At least its encoded size.
    fn size(&self) -> usize {
        match self {
            Self::Counts(_) => 2560,
            Self::Log(_, state) => state.tenant.len() + state.name.len() + 128,
            Self::Slot(slot) => slot.size(),
            Self::End => 8,
        }
    }

    fn written(&self) -> Written<'_> {
        match self {
            Self::Counts(counts) => Written::Counts(Counts::clone(counts)),
            Self::Log(id, state) => Written::Log {
                id: *id,
                tenant: &state.tenant,
                name: &state.name,
                epoch: state.epoch.0,
                floor: state.head,
                bounds: state.bounds,
                written: state.written,
                sole_topic: state.sole_topic,
            },
            Self::Slot(it) => Written::Slot(it.serial, it.time, it.label.as_deref(), Raw(&it.body)),
            Self::End => Written::End,
        }
    }
}

pub(super) fn restore(
    pieces: impl IntoIterator<Item = Bytes>,
    budget: usize,
) -> Result<Store, StorageError> {
    let (mut store, mut open) = (None::<Store>, None::<(LogId, Kept)>);
    for piece in pieces {
        for part in codec::decode::<Vec<Written<'_>>>(&piece)? {
            if !matches!(part, Written::Slot(..))
                && let (Some(store), Some((id, log))) = (&mut store, open.take())
            {
                store.insert(id, log);
            }
            match part {
                Written::Counts(counts) => store = Some(Store::resume(counts, budget)),
                Written::Log {
                    id,
                    tenant,
                    name,
                    epoch,
                    floor,
                    bounds,
                    written,
                    sole_topic,
                } => {
                    let state = State {
                        tenant: tenant.into(),
                        name: name.into(),
                        epoch: Epoch(epoch),
                        head: floor,
                        bounds,
                        written,
                        sole_topic,
                    };
                    open = Some((id, Kept::new(state)));
                }
                Written::Slot(serial, time, label, Raw(body)) => {
                    let (_, log) = open
                        .as_mut()
                        .ok_or_else(|| damaged("an event has no log"))?;
                    log.push(Slot {
                        serial,
                        time,
                        label: label.map(Into::into),
                        body: body.into(),
                    });
                }
                Written::End => return store.ok_or_else(|| damaged("a snapshot has no start")),
            }
        }
    }
    Err(damaged("a snapshot has no end"))
}
