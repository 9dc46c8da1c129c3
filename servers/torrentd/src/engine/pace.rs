//! A torrent's throttle of less than a block a second, which the engine's limiter cannot keep.
//!
//! The thread that has read or written a block waits until that block is due.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::throttle::BLOCK_BYTES;

/// The threads that may wait, of all torrents. Past that a block goes at once, and the next pays.
pub(super) const MAX_WAITING: usize = 128;

static WAITING: AtomicUsize = AtomicUsize::new(0);

pub(super) struct Pace {
    bytes_per_second: f64,
    state: Mutex<State>,
    released: Condvar,
}

struct State {
    next_at: Instant,
    is_released: bool,
}

impl Pace {
    /// `None` for a throttle that the engine keeps itself.
    pub(super) fn new(throttle: Option<i64>) -> Option<Self> {
        let low = throttle.filter(|bytes| (0..BLOCK_BYTES).contains(bytes))?;
        let (next_at, is_released) = (Instant::now(), false);
        Some(Self {
            bytes_per_second: low.max(1) as f64,
            state: Mutex::new(State {
                next_at,
                is_released,
            }),
            released: Condvar::new(),
        })
    }

    pub(super) fn wait(&self, bytes: usize) {
        let mut state = self.state.lock();
        let due = state.next_at.max(Instant::now());
        state.next_at = due + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        if WAITING.fetch_add(1, Relaxed) < MAX_WAITING {
            (self.released).wait_while_until(&mut state, |it| !it.is_released, due);
        }
        WAITING.fetch_sub(1, Relaxed);
    }

    pub(super) fn release(&self) {
        self.state.lock().is_released = true;
        self.released.notify_all();
    }
}
