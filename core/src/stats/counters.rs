//! The live counters behind [`DialectStats`](super::DialectStats).

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::Histogram;
use super::refusals::Refusals;
use super::skips::Skips;
use crate::CloseReason;

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) deliveries: Counter,
    pub(crate) bytes: Counter,
    pub(crate) drops: Counter,
    pub(crate) skips: Counter,
    pub(crate) skips_by_cause: Skips,
    pub(crate) refusals: Refusals,
    pub(crate) publish_latency: Latencies,
    closes: [Counter; CloseReason::ALL.len()],
}

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

#[derive(Debug, Default)]
pub(crate) struct Latencies {
    /// One for each bound, and one for all that is longer.
    buckets: [Counter; BOUNDS_MICROS.len() + 1],
    sum_micros: Counter,
}

const BOUNDS_MICROS: [u64; 11] = [
    50, 100, 250, 1_000, 2_500, 10_000, 25_000, 100_000, 250_000, 1_000_000, 10_000_000,
];

impl Counters {
    pub(crate) fn count_close(&self, reason: CloseReason) {
        self.closes[reason as usize].add(1);
    }

    pub(super) fn closes(&self) -> Vec<(CloseReason, u64)> {
        CloseReason::ALL
            .map(|reason| (reason, self.closes[reason as usize].get()))
            .into()
    }
}

impl Counter {
    pub(crate) fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Latencies {
    pub(crate) fn record(&self, latency: Duration) {
        let micros = latency.as_micros() as u64;
        self.buckets[BOUNDS_MICROS.partition_point(|&bound| bound < micros)].add(1);
        self.sum_micros.add(micros as usize);
    }

    pub(super) fn snapshot(&self) -> Histogram {
        let mut count = 0;
        let totals = self.buckets.each_ref().map(|bucket| {
            count += bucket.get();
            count
        });
        Histogram {
            buckets: BOUNDS_MICROS
                .map(Duration::from_micros)
                .into_iter()
                .zip(totals)
                .collect(),
            count,
            sum: Duration::from_micros(self.sum_micros.get()),
        }
    }
}
