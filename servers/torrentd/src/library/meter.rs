//! Rates, from the engine's counters.

use std::time::Duration;

use crate::store::Both;

/// A rate is the mean over this many ticks.
const WINDOW: usize = 4;

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Meter {
    counters: Both<u64>,
    since_tick: Both<u64>,
    rates: [Both<u64>; WINDOW],
}

impl Meter {
    /// Takes a reading of the counters, and adds what they have gained to `total`.
    pub(super) fn read(&mut self, counters: Both<u64>, total: &mut Both<u64>) {
        let up = counters.up.saturating_sub(self.counters.up);
        let down = counters.down.saturating_sub(self.counters.down);
        self.counters = counters;
        for sum in [&mut self.since_tick, total] {
            sum.up += up;
            sum.down += down;
        }
    }

    pub(super) fn tick(&mut self, elapsed: Duration) {
        let Both { up, down } = std::mem::take(&mut self.since_tick);
        let rate = |bytes: u64| (bytes as f64 / elapsed.as_secs_f64().max(0.001)) as u64;
        self.rates.rotate_right(1);
        self.rates[0] = Both {
            up: rate(up),
            down: rate(down),
        };
    }

    /// The last reading.
    pub(crate) fn counters(&self) -> Both<u64> {
        self.counters
    }

    /// In bytes a second.
    pub(crate) fn rate(&self) -> Both<u64> {
        let mean =
            |of: fn(&Both<u64>) -> u64| self.rates.iter().map(of).sum::<u64>() / WINDOW as u64;
        Both {
            up: mean(|rate| rate.up),
            down: mean(|rate| rate.down),
        }
    }
}
