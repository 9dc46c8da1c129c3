//! The backend's recent verdicts, and those on their way, so that equal questions are asked once.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::Unavailable;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;
use tokio::time::Instant;

/// Past this many, a question is asked without being remembered.
const MAX_ENTRIES: usize = 100_000;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// A verdict or an outage, and when it goes stale.
type Slot<V> = Arc<OnceCell<(Result<V, Unavailable>, Instant)>>;

pub(super) struct Cache<V> {
    lifetime: Duration,
    state: Mutex<State<V>>,
}

struct State<V> {
    /// By a hash of the question, so that no credential is kept.
    slots: HashMap<[u8; 32], Slot<V>>,
    next_sweep: Instant,
}

impl<V: Clone> Cache<V> {
    pub(super) fn new(lifetime: Duration) -> Self {
        let state = State {
            slots: HashMap::new(),
            next_sweep: Instant::now(),
        };
        Self {
            lifetime,
            state: Mutex::new(state),
        }
    }

    /// A fresh verdict on `question`, the one that another caller is waiting for, or that of `ask`.
    pub(super) async fn get(
        &self,
        question: &[u8],
        ask: impl Future<Output = Result<V, Unavailable>>,
    ) -> Result<V, Unavailable> {
        let slot = self.slot(Sha256::digest(question).into());
        let remember = || async {
            let verdict = ask.await;
            let lifetime = if verdict.is_err() {
                Duration::ZERO
            } else {
                self.lifetime
            };
            (verdict, Instant::now() + lifetime)
        };
        slot.get_or_init(remember).await.0.clone()
    }

    fn slot(&self, key: [u8; 32]) -> Slot<V> {
        let now = Instant::now();
        let is_of_use = |slot: &Slot<V>| match slot.get() {
            Some((_, stale_at)) => now < *stale_at,
            None => Arc::strong_count(slot) > 1,
        };
        let mut state = self.state.lock();
        if state.next_sweep <= now {
            state.slots.retain(|_, slot| is_of_use(slot));
            state.next_sweep = now + SWEEP_INTERVAL;
        }
        if let Some(slot) = state.slots.get(&key).filter(|slot| is_of_use(slot)) {
            return Arc::clone(slot);
        }
        let slot = Slot::default();
        if state.slots.len() < MAX_ENTRIES {
            state.slots.insert(key, Arc::clone(&slot));
        }
        slot
    }
}
