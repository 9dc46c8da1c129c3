//! What a feed that follows a log does with live events while it is behind.
//!
//! It holds them, so that a log of any size, even none, joins up with them. When they grow too
//! many it lets go of those that the log has too, and the replay reads further instead.

use std::collections::VecDeque;
use std::sync::Arc;

use compact_str::CompactString;

use super::Position;
use crate::outbox::Chunk;
use crate::{CloseReason, Event, Peer};

pub(crate) struct Follow {
    pub(super) log: CompactString,
    pub(super) phase: Phase,
}

pub(super) enum Phase {
    /// Where it starts is not known yet, so nothing is live for it.
    Unsought,
    Behind(Box<Backlog>),
    /// With the position that was last marked.
    Live(Option<Position>),
}

pub(super) struct Backlog {
    /// The replay must come this far. The log's later events are held, or yet to come.
    pub(super) through: Position,
    /// The offset of the last of the log's events that came live.
    seen: u64,
    held: VecDeque<Held>,
    /// The weight of the held events that the log has too.
    logged_bytes: usize,
}

struct Held {
    /// Its offset in the log, or else that of the event which it follows.
    offset: u64,
    is_logged: bool,
    chunk: Arc<Chunk>,
}

impl Follow {
    pub(crate) fn new(log: &str) -> Self {
        let (log, phase) = (log.into(), Phase::Unsought);
        Self { log, phase }
    }

    pub(crate) fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Live(_))
    }

    pub(crate) fn is_unsought(&self) -> bool {
        matches!(self.phase, Phase::Unsought)
    }

    /// Takes a live event's frame, while not [live](Self::is_live).
    pub(crate) fn hold(&mut self, peer: &Peer, event: &Event, chunk: Arc<Chunk>) {
        if let Phase::Behind(backlog) = &mut self.phase {
            backlog.hold(peer, event.position_in(&self.log), chunk);
        }
    }

    /// Moves on to `phase`, and gives what was held.
    pub(super) fn enter(&mut self, peer: &Peer, phase: Phase) -> Vec<Arc<Chunk>> {
        match std::mem::replace(&mut self.phase, phase) {
            Phase::Behind(mut backlog) => backlog.take_while(peer, |_| true),
            Phase::Unsought | Phase::Live(_) => Vec::new(),
        }
    }

    /// Lets go of what is held, which also ends a replay.
    pub(crate) fn abandon(&mut self, peer: &Peer) {
        self.enter(peer, Phase::Unsought);
    }
}

impl Backlog {
    pub(super) fn new(head: Position) -> Box<Self> {
        Box::new(Self {
            through: head,
            seen: head.offset(),
            held: VecDeque::new(),
            logged_bytes: 0,
        })
    }

    /// The held events outside the log whose turn has come once the replay is at `offset`.
    pub(super) fn take_due(&mut self, peer: &Peer, offset: u64) -> Vec<Arc<Chunk>> {
        self.take_while(peer, |held| !held.is_logged && held.offset <= offset)
    }

    /// The offset at which the replay next has to look at what is held.
    pub(super) fn next_stop(&self) -> u64 {
        let held = self.held.front().map_or(u64::MAX, |held| held.offset);
        held.min(self.through.offset())
    }

    fn hold(&mut self, peer: &Peer, position: Option<Position>, chunk: Arc<Chunk>) {
        let position = position.filter(|at| at.epoch() == self.through.epoch());
        if let Some(position) = position {
            self.seen = position.offset();
            self.logged_bytes += chunk.weight();
            // The second case is another form of an event that was let go.
            if self.logged_bytes > peer.hub().bounds().limit() / 2
                || position.offset() <= self.through.offset()
            {
                return self.leave_to_log(peer, position);
            }
        }
        if !peer.add_held_bytes(chunk.weight()) {
            return match position {
                Some(position) => self.leave_to_log(peer, position),
                None => peer.close(CloseReason::Slow),
            };
        }
        self.held.push_back(Held {
            offset: self.seen,
            is_logged: position.is_some(),
            chunk,
        });
    }

    fn leave_to_log(&mut self, peer: &Peer, through: Position) {
        let logged = self.held.iter().filter(|held| held.is_logged);
        peer.remove_held_bytes(logged.map(|held| held.chunk.weight()).sum());
        self.held.retain(|held| !held.is_logged);
        (self.through, self.logged_bytes) = (through, 0);
    }

    fn take_while(&mut self, peer: &Peer, is_due: impl Fn(&Held) -> bool) -> Vec<Arc<Chunk>> {
        let due = std::iter::from_fn(|| self.held.pop_front_if(|held| is_due(held)));
        let chunks: Vec<_> = due.map(|held| held.chunk).collect();
        peer.remove_held_bytes(chunks.iter().map(|chunk| chunk.weight()).sum());
        chunks
    }
}
