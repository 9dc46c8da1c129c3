//! A log of numbered writes and of what clients saw of them, for any dialect.
//!
//! A write makes events, which [`streams`] must bring, or sets [`keys`], which nodes must hold, or
//! both. One write *precedes* another if it was acknowledged before the other was sent. A write
//! that was never acknowledged may take effect at any later time, or never.

mod keys;
mod streams;

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Breach, LONGEST_SILENCE, Verdict, is_fair_close};
use crate::log::{Line, Time};

/// The close code of most dialects for "try again".
pub(crate) const TRY_AGAIN: u16 = 1013;

/// The number of a write or a stream.
pub(crate) type Id = u64;

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Entry {
    Sent {
        write: Id,
        node: usize,
        effect: Effect,
    },
    Acknowledged {
        write: Id,
    },
    /// This is for people. The write may have taken effect, and may be sent again.
    Failed {
        write: Id,
        cause: String,
    },
    /// A subscription is live. With `stored` it began with those writes, and owes all others.
    /// Without, it owes those that are sent from now on.
    Opened {
        stream: Id,
        node: usize,
        stored: Option<Vec<Id>>,
    },
    /// A stream brought one of a write's events, which are counted from 0.
    Received {
        stream: Id,
        write: Id,
        part: usize,
    },
    /// A stream that follows the keys told of one's value, or that it has none.
    Shown {
        stream: Id,
        key: String,
        write: Option<Id>,
    },
    /// There is no `code` if the client gave up on what it was sent.
    Closed {
        stream: Id,
        code: Option<u16>,
        killed: bool,
        cause: Option<String>,
    },
    /// The client ended it of its own accord.
    Left {
        stream: Id,
    },
    /// All keys of a node, after all writes have ended.
    Holds {
        node: usize,
        values: BTreeMap<String, Id>,
    },
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Effect {
    events: usize,
    /// Their value becomes the write's number, or with `removes` none.
    keys: Vec<String>,
    removes: bool,
}

#[derive(Default)]
struct Ledger<'a> {
    try_again: u16,
    writes: BTreeMap<Id, Write<'a>>,
    streams: BTreeMap<Id, Stream<'a>>,
    holdings: Vec<(usize, &'a BTreeMap<String, Id>)>,
}

struct Write<'a> {
    id: Id,
    node: usize,
    effect: &'a Effect,
    sent: Time,
    acknowledged: Option<Time>,
}

struct Stream<'a> {
    id: Id,
    node: usize,
    opened: Time,
    stored: Option<&'a [Id]>,
    received: Vec<(Id, usize)>,
    shown: Vec<(&'a str, Option<Id>)>,
    closed: Option<Time>,
}

pub(crate) fn check(log: &[Line<Entry>], try_again: u16) -> Result<Verdict> {
    let mut ledger = Ledger {
        try_again,
        ..Ledger::default()
    };
    let mut verdict = Verdict::default();
    for Line(time, entry) in log {
        let entered = ledger.enter(*time, entry, &mut verdict);
        entered.with_context(|| format!("{entry:?} refers to nothing before it"))?;
    }
    streams::check(&ledger, &mut verdict);
    keys::check(&ledger, &mut verdict);

    let (writes, streams) = (ledger.writes.values(), ledger.streams.values());
    let acknowledged = writes.filter(|it| it.acknowledged.is_some()).count();
    let messages: usize = streams.map(|it| it.received.len() + it.shown.len()).sum();
    if acknowledged == 0 || messages == 0 {
        let details = "no write was both acknowledged and seen";
        verdict.add(Breach::Untested, details.into());
    }
    verdict.summary = format!(
        "{acknowledged} of {} writes acknowledged, {messages} deliveries on {} streams",
        ledger.writes.len(),
        ledger.streams.len()
    );
    Ok(verdict)
}

impl Effect {
    pub(crate) fn events(events: usize) -> Self {
        Self {
            events,
            ..Self::default()
        }
    }

    pub(crate) fn removal() -> Self {
        Self {
            removes: true,
            ..Self::default()
        }
    }

    pub(crate) fn setting(mut self, key: &str) -> Self {
        self.keys.push(key.into());
        self
    }
}

impl<'a> Ledger<'a> {
    fn enter(&mut self, time: Time, entry: &'a Entry, verdict: &mut Verdict) -> Option<()> {
        match entry {
            Entry::Sent {
                write,
                node,
                effect,
            } => {
                let write = Write {
                    id: *write,
                    node: *node,
                    effect,
                    sent: time,
                    acknowledged: None,
                };
                self.writes.insert(write.id, write);
            }
            Entry::Acknowledged { write } => self.writes.get_mut(write)?.acknowledged = Some(time),
            Entry::Failed { .. } => {}
            Entry::Opened {
                stream,
                node,
                stored,
            } => {
                let stream = Stream {
                    id: *stream,
                    node: *node,
                    opened: time,
                    stored: stored.as_deref(),
                    received: Vec::new(),
                    shown: Vec::new(),
                    closed: None,
                };
                self.streams.insert(stream.id, stream);
            }
            Entry::Received {
                stream,
                write,
                part,
            } => self.streams.get_mut(stream)?.received.push((*write, *part)),
            Entry::Shown { stream, key, write } => {
                self.streams.get_mut(stream)?.shown.push((key, *write));
            }
            Entry::Closed {
                stream,
                code,
                killed,
                cause,
            } => {
                let stream = self.streams.get_mut(stream)?;
                stream.closed = Some(time);
                if !is_fair_close(*code, *killed, self.try_again) {
                    let cause = cause.as_deref().unwrap_or_default();
                    verdict.add(
                        Breach::WrongClose,
                        format!("{stream} at {time:.3}: {cause}"),
                    );
                }
            }
            Entry::Left { stream } => self.streams.get_mut(stream)?.closed = Some(time),
            Entry::Holds { node, values } => self.holdings.push((*node, values)),
        }
        Some(())
    }
}

impl Write<'_> {
    fn was_acknowledged_before(&self, time: Time) -> bool {
        self.acknowledged.is_some_and(|it| it < time)
    }

    fn precedes(&self, other: &Self) -> bool {
        self.was_acknowledged_before(other.sent)
    }
}

impl Stream<'_> {
    /// It must have told of the writes that were acknowledged before this.
    fn horizon(&self) -> Time {
        match self.closed {
            None => Time::INFINITY,
            Some(closed) if closed - self.opened > LONGEST_SILENCE => closed - LONGEST_SILENCE,
            Some(_) => Time::NEG_INFINITY,
        }
    }
}

impl fmt::Display for Write<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "write {} (node {}, {:.3} to ",
            self.id, self.node, self.sent
        )?;
        match self.acknowledged {
            Some(time) => write!(f, "{time:.3})"),
            None => f.write_str("no answer)"),
        }
    }
}

impl fmt::Display for Stream<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stream {} (node {})", self.id, self.node)
    }
}
