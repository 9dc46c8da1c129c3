//! Holding events back for a moment, so that several share a write.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::Peer;

/// One timer for all of a hub's outboxes. It starts with the first event that waits for it.
#[derive(Debug)]
pub(crate) struct Delay {
    longest: Duration,
    waiting: Arc<Mutex<Vec<Peer>>>,
}

impl Delay {
    pub(crate) fn new(longest: Duration) -> Option<Self> {
        let waiting = Arc::default();
        (!longest.is_zero()).then_some(Self { longest, waiting })
    }

    /// Has `peer`'s outbox written when the timer ends. Tells whether there can be a timer.
    pub(super) fn enlist(&self, peer: &Peer) -> bool {
        let mut waiting = self.waiting.lock();
        if waiting.is_empty() {
            let Ok(runtime) = Handle::try_current() else {
                return false;
            };
            let (timer, all) = (tokio::time::sleep(self.longest), Arc::clone(&self.waiting));
            runtime.spawn(async move {
                timer.await;
                let due = std::mem::take(&mut *all.lock());
                due.iter().for_each(|peer| peer.outbox().end_delay());
            });
        }
        waiting.push(peer.clone());
        true
    }
}
