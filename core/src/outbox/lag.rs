//! Telling a reader that is behind from one that does not read.
//!
//! Time is counted in probes: writes that were tried on a timer and found the socket full. A
//! server that is itself too busy to try makes no probes, so it never blames the reader.

use std::sync::Arc;
use std::time::Duration;

use super::{Budget, Delay};

pub(super) const PROBE_INTERVAL: Duration = Duration::from_millis(50);

/// Over its limit, a reader must take something within this many probes: 2 s.
const STALL_PROBES: u32 = 40;

/// At its ceiling, it must take an eighth of its limit within this many: 0.5 s.
const PACE_PROBES: u32 = 10;

/// The ceiling, in limits. The room above the limit lets a healthy reader fall behind in a burst
/// with no one waiting; the frames are shared, so it costs little.
const CEILING: usize = 3;

/// The limit while the hub's budget is spent.
const SCARCE_LIMIT: usize = 64 * 1024;

/// A hub's bounds on its outboxes.
#[derive(Debug)]
pub(crate) struct Bounds {
    pub(crate) outbox_bytes: usize,
    pub(crate) patience: Duration,
    pub(crate) delay: Option<Delay>,
    pub(crate) budget: Arc<Budget>,
}

impl Bounds {
    /// The backlog past which a reader is watched.
    pub(crate) fn limit(&self) -> usize {
        if self.budget.is_spent() {
            self.outbox_bytes.min(SCARCE_LIMIT)
        } else {
            self.outbox_bytes
        }
    }

    /// The backlog at which publishers wait.
    pub(crate) fn ceiling(&self) -> usize {
        self.limit().saturating_mul(CEILING)
    }
}

/// The record of a reader since it went over its limit.
#[derive(Debug, Default)]
pub(super) struct Lag {
    pub(super) probe_due: bool,
    /// It was at its ceiling since the last probe, whose own write may take it just below.
    pub(super) met_ceiling: bool,
    probes_without_progress: u32,
    probes_at_ceiling: u32,
    taken_since_pace_check: usize,
}

impl Lag {
    pub(super) fn took(&mut self, bytes: usize) {
        self.probes_without_progress = 0;
        self.taken_since_pace_check += bytes;
    }

    /// Notes a write that found the socket full, and tells whether the reader is now slow.
    pub(super) fn is_slow(&mut self, backlog: usize, bounds: &Bounds) -> bool {
        if !std::mem::take(&mut self.probe_due) {
            return false;
        }
        self.probes_without_progress += 1;
        if !std::mem::take(&mut self.met_ceiling) && backlog < bounds.ceiling() {
            return self.probes_without_progress >= STALL_PROBES;
        }
        self.probes_at_ceiling += 1;
        let misses_pace = self.probes_at_ceiling.is_multiple_of(PACE_PROBES)
            && std::mem::take(&mut self.taken_since_pace_check) < bounds.limit() / 8;
        misses_pace
            || self.probes_without_progress >= PACE_PROBES
            || PROBE_INTERVAL * self.probes_at_ceiling > bounds.patience
    }
}
