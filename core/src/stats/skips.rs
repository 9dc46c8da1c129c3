//! One dialect's skipped events, by cause.

use std::time::SystemTime;

use parking_lot::Mutex;

use crate::{Event, Skip};

/// The events that a dialect skipped for one cause.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SkipStats {
    /// Why.
    pub cause: Skip,
    /// How many.
    pub count: u64,
    /// The latest one's topic.
    pub topic: String,
    /// When that was.
    pub at: SystemTime,
}

/// Causes are constants of the dialect's source, so there are few.
#[derive(Debug, Default)]
pub(crate) struct Skips(Mutex<Vec<SkipStats>>);

impl Skips {
    pub(crate) fn record(&self, event: &Event, cause: Skip) {
        let mut causes = self.0.lock();
        let known = causes.iter().position(|known| known.cause == cause);
        let earlier = known.map_or(0, |at| causes.swap_remove(at).count);
        causes.push(SkipStats {
            cause,
            count: earlier + 1,
            topic: event.topic().into(),
            at: SystemTime::now(),
        });
    }

    pub(super) fn snapshot(&self) -> Vec<SkipStats> {
        self.0.lock().clone()
    }
}
