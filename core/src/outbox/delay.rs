//! Holding events back for a moment, so that several share a write.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::Peer;

/// One timer for all of a hub's outboxes. It starts with the first event that waits for it.
#[derive(Debug)]
pub(crate) struct Delay {
    longest: Duration,
    /// The hub's own, since a publisher's may end before the timer does.
    runtime: Handle,
    /// The timer's task owns them, so that they go with it. `None` once it has ended.
    waiting: Mutex<Weak<Mutex<Option<Vec<Peer>>>>>,
}

impl Delay {
    pub(crate) fn new(longest: Duration) -> Option<Self> {
        Some(Self {
            longest: Some(longest).filter(|it| !it.is_zero())?,
            runtime: Handle::try_current().ok()?,
            waiting: Mutex::default(),
        })
    }

    /// Has `peer`'s outbox written when the timer ends. Tells whether there can be a timer.
    pub(super) fn enlist(&self, peer: &Peer) -> bool {
        let mut waiting = self.waiting.lock();
        if let Some(running) = waiting.upgrade()
            && let Some(peers) = &mut *running.lock()
        {
            peers.push(peer.clone());
            return true;
        }
        let (peers, longest) = (Arc::new(Mutex::new(Some(vec![peer.clone()]))), self.longest);
        *waiting = Arc::downgrade(&peers);
        self.runtime.spawn(async move {
            tokio::time::sleep(longest).await;
            let due = peers.lock().take().unwrap_or_default();
            due.iter().for_each(|peer| peer.outbox().end_delay());
        });
        // A runtime that has ended drops the task at once.
        waiting.strong_count() > 0
    }
}
