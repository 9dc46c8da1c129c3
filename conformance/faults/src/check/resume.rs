//! A reader that returns with its position gets all that it missed, and is told of no gap.
//!
//! Each of its connections is a stream of the [`ledger`] that begins with all it has read so far.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::ledger::{self, Id};
use super::{Breach, Verdict};
use crate::log::{Line, Time};

const TRY_AGAIN: u16 = 3010;

/// The most publications that Centrifugo recovers.
const MOST_MISSED: u64 = 300;

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Entry {
    /// The reader goes on from `offset`, and the next `missed` events came with the reply.
    Subscribed {
        reader: Id,
        node: usize,
        recovered: bool,
        epoch: String,
        offset: u64,
        missed: usize,
    },
    Read {
        reader: Id,
        offset: u64,
        write: Id,
    },
    Left {
        reader: Id,
    },
    /// There is no `code` if the reader gave up on what it was sent.
    Cut {
        reader: Id,
        code: Option<u16>,
        killed: bool,
        cause: String,
    },
    #[serde(untagged)]
    Write(ledger::Entry),
}

#[derive(Default)]
struct Readers {
    readers: BTreeMap<Id, Reader>,
    /// The write at each position, and who was the first to read it.
    positions: HashMap<(String, u64), (Id, Id)>,
    streams: Id,
    returns: usize,
    /// The events that readers recovered on another node than their last.
    recovered_elsewhere: usize,
    breaches: Vec<(Breach, String)>,
}

struct Reader {
    node: usize,
    stream: Option<Id>,
    epoch: String,
    offset: u64,
    /// `None` after a gap, since it is then owed no earlier write.
    writes: Option<Vec<Id>>,
}

pub(crate) fn check(log: Vec<Line<Entry>>) -> Result<Verdict> {
    let (mut all, mut entries) = (Readers::default(), Vec::new());
    for Line(time, entry) in log {
        let entry = all.enter(time, entry);
        let entry = entry.with_context(|| format!("the reader at {time} is not subscribed"))?;
        entries.push(Line(time, entry));
    }
    let mut verdict = ledger::check(&entries, TRY_AGAIN)?;
    for (breach, details) in all.breaches {
        verdict.add(breach, details);
    }
    for (id, _) in all.readers.iter().filter(|(_, it)| it.stream.is_none()) {
        verdict.add(Breach::Silence, format!("reader {id} never got back in"));
    }
    if all.recovered_elsewhere == 0 {
        let details = "no reader recovered an event on another node";
        verdict.add(Breach::Untested, details.into());
    }
    verdict.summary += &format!(
        ", {} returns, {} events recovered on another node",
        all.returns, all.recovered_elsewhere
    );
    Ok(verdict)
}

impl Readers {
    /// Checks the entry's position, and gives what it means to the ledger.
    fn enter(&mut self, time: Time, entry: Entry) -> Option<ledger::Entry> {
        Some(match entry {
            Entry::Subscribed {
                reader: id,
                node,
                recovered,
                epoch,
                offset,
                missed,
            } => {
                self.returns += usize::from(self.readers.contains_key(&id));
                let reader = self.readers.entry(id).or_insert_with(|| Reader {
                    node,
                    stream: None,
                    epoch: epoch.clone(),
                    offset: 0,
                    writes: Some(Vec::new()),
                });
                let (from, is_same_epoch) = (reader.offset, epoch == reader.epoch);
                let details = format!(
                    "reader {id} came to node {node} at {time:.3} with {}-{from}, \
                     and was put at {epoch}-{offset}",
                    reader.epoch
                );
                if !recovered {
                    reader.writes = None;
                    if !is_same_epoch || offset <= from + MOST_MISSED {
                        self.breaches.push((Breach::Gap, details));
                    }
                } else if !is_same_epoch || offset != from {
                    self.breaches.push((Breach::Hole, details));
                } else if node != reader.node {
                    self.recovered_elsewhere += missed;
                }
                self.streams += 1;
                (reader.node, reader.stream) = (node, Some(self.streams));
                (reader.epoch, reader.offset) = (epoch, offset);
                ledger::Entry::Opened {
                    stream: self.streams,
                    node,
                    stored: reader.writes.clone(),
                }
            }
            Entry::Read {
                reader,
                offset,
                write,
            } => self.read(time, reader, offset, write)?,
            Entry::Left { reader } => ledger::Entry::Left {
                stream: self.readers.get_mut(&reader)?.stream.take()?,
            },
            Entry::Cut {
                reader,
                code,
                killed,
                cause,
            } => ledger::Entry::Closed {
                stream: self.readers.get_mut(&reader)?.stream.take()?,
                code,
                killed,
                cause: Some(cause),
            },
            Entry::Write(entry) => entry,
        })
    }

    /// Offsets show what the ledger cannot: the fate of unanswered and of simultaneous writes.
    fn read(&mut self, time: Time, id: Id, offset: u64, write: Id) -> Option<ledger::Entry> {
        let reader = self.readers.get_mut(&id)?;
        let (node, last) = (reader.node, reader.offset);
        let read = format!("reader {id} (node {node}) read write {write} at {time:.3} as {offset}");
        if offset != last + 1 {
            let breach = match offset > last {
                true => Breach::Hole,
                false => Breach::Duplicate,
            };
            self.breaches.push((breach, format!("{read} after {last}")));
        }
        let position = self.positions.entry((reader.epoch.clone(), offset));
        let (other_write, other) = *position.or_insert((write, id));
        if other_write != write {
            let details = format!("{read}, which was write {other_write} to reader {other}");
            self.breaches.push((Breach::Diverged, details));
        }
        reader.offset = offset;
        if let Some(writes) = &mut reader.writes {
            writes.push(write);
        }
        Some(ledger::Entry::Received {
            stream: reader.stream?,
            write,
            part: 0,
        })
    }
}
