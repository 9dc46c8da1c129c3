//! One timer for all connections.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Parked;

/// Milliseconds since the clock started: half the size of an `Instant`.
pub(super) type Millis = u64;

pub(super) struct Clock {
    pub(super) runtime: Handle,
    started: Instant,
    /// By time and the driver's address. Every parked driver has an entry.
    alarms: Mutex<BTreeMap<(Millis, usize), Arc<Parked>>>,
    earliest_moved: Notify,
    has_stopped: AtomicBool,
}

/// Ends the parked connections with the runtime, as their tasks would end if they had any.
struct Evict(Arc<Clock>);

impl Clock {
    pub(super) fn new(runtime: Handle) -> Self {
        Self {
            runtime,
            started: Instant::now(),
            alarms: Mutex::default(),
            earliest_moved: Notify::new(),
            has_stopped: AtomicBool::new(false),
        }
    }

    /// Sees that `parked` is woken no later than `at`. `alarm` is its present one, or 0 for none.
    pub(super) fn set(&self, parked: &Arc<Parked>, alarm: &mut Millis, at: Instant) {
        let at = self.millis(at) + 1;
        if *alarm <= at && *alarm > self.millis(Instant::now()) {
            return;
        }
        let mut alarms = self.alarms.lock();
        alarms.remove(&key(*alarm, parked));
        if alarms
            .first_key_value()
            .is_none_or(|((earliest, _), _)| at < *earliest)
        {
            self.earliest_moved.notify_one();
        }
        alarms.insert(key(at, parked), Arc::clone(parked));
        *alarm = at;
    }

    pub(super) fn cancel(&self, parked: &Parked, alarm: Millis) {
        self.alarms.lock().remove(&key(alarm, parked));
    }

    /// Whether the runtime is ending, so that a driver parked now would never be evicted.
    pub(super) fn has_stopped(&self) -> bool {
        self.has_stopped.load(SeqCst)
    }

    pub(super) fn run(self: Arc<Self>) -> impl Future<Output = ()> {
        let clock = Evict(self);
        async move {
            loop {
                clock.0.ring_or_wait().await;
            }
        }
    }

    async fn ring_or_wait(&self) {
        let now = self.millis(Instant::now());
        let next = match self.alarms.lock().first_entry() {
            Some(alarm) if alarm.key().0 <= now => Ok(alarm.remove()),
            later => Err(later.map(|alarm| alarm.key().0)),
        };
        let moved = self.earliest_moved.notified();
        match next {
            Ok(due) => {
                due.ring();
                tokio::task::coop::consume_budget().await;
            }
            Err(Some(at)) => {
                let at = self.started + Duration::from_millis(at);
                tokio::time::timeout_at(at, moved).await.unwrap_or_default();
            }
            Err(None) => moved.await,
        }
    }

    fn millis(&self, at: Instant) -> Millis {
        (at - self.started).as_millis() as Millis
    }
}

impl Drop for Evict {
    fn drop(&mut self) {
        self.0.has_stopped.store(true, SeqCst);
        let alarms = std::mem::take(&mut *self.0.alarms.lock());
        alarms.values().for_each(|parked| parked.evict());
    }
}

fn key(at: Millis, parked: &Parked) -> (Millis, usize) {
    (at, std::ptr::from_ref(parked).addr())
}
