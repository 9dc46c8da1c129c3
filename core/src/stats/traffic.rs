//! Which topics are busy, in bounded memory.

use std::collections::HashMap;
use std::time::Duration;

use compact_str::CompactString;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::TopicStats;
use super::counters::Counter;
use crate::Event;

const WINDOW: Duration = Duration::from_secs(10);

/// Past this many topics in a window, the quieter half is forgotten.
const MAX_TOPICS: usize = 2048;

type Counts = HashMap<(CompactString, CompactString), u64>;

#[derive(Debug, Default)]
pub(crate) struct Traffic {
    events: Counter,
    windows: Mutex<Windows>,
}

#[derive(Debug, Default)]
struct Windows {
    started: Option<Instant>,
    current: Counts,
    previous: Counts,
}

impl Traffic {
    pub(crate) fn record(&self, batch: &[Event]) {
        self.events.add(batch.len());
        let mut windows = self.windows.lock();
        windows.roll();
        let counts = &mut windows.current;
        for run in batch.chunk_by(|a, b| a.topic() == b.topic() && a.tenant() == b.tenant()) {
            if counts.len() >= MAX_TOPICS {
                let mut sizes: Vec<u64> = counts.values().copied().collect();
                let median = *sizes.select_nth_unstable(MAX_TOPICS / 2).1;
                counts.retain(|_, events| *events > median);
            }
            let key = (run[0].tenant().into(), run[0].topic().into());
            *counts.entry(key).or_default() += run.len() as u64;
        }
    }

    pub(super) fn events(&self) -> u64 {
        self.events.get()
    }

    pub(super) fn busiest(&self, count: usize) -> Vec<TopicStats> {
        let mut windows = self.windows.lock();
        windows.roll();
        let mut totals = windows.previous.clone();
        for (key, events) in &windows.current {
            *totals.entry(key.clone()).or_default() += events;
        }
        drop(windows);
        let mut totals: Vec<_> = totals.into_iter().collect();
        totals.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        let describe =
            |((tenant, topic), events): ((CompactString, CompactString), u64)| TopicStats {
                tenant: tenant.into(),
                topic: topic.into(),
                events,
            };
        totals.into_iter().take(count).map(describe).collect()
    }
}

impl Windows {
    fn roll(&mut self) {
        let now = Instant::now();
        let age = now - *self.started.get_or_insert(now);
        if age >= WINDOW {
            self.previous = std::mem::take(&mut self.current);
            self.started = Some(now);
        }
        if age >= 2 * WINDOW {
            self.previous = Counts::new();
        }
    }
}
