//! The queue of connections that one thread is to write to.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use super::Link;

/// A lane lets other tasks run after this many sockets or bytes. That is when the next publish is
/// taken in, whose events then share a write with those still queued.
const SOCKETS_PER_TURN: usize = 48;
const BYTES_PER_TURN: usize = 512 * 1024;

/// Connections with little to send go first, so that a quiet topic does not wait for a flooded
/// one; but one in this many is a heavy one, so that those cannot starve.
const HEAVY_EVERY: usize = 8;

#[derive(Default)]
pub(super) struct Lane(Mutex<Queues>);

#[derive(Default)]
struct Queues {
    light: VecDeque<Arc<Link>>,
    heavy: VecDeque<Arc<Link>>,
    sleeper: Option<Waker>,
}

impl Lane {
    pub(super) fn least_used(lanes: &[Arc<Self>]) -> Arc<Self> {
        // Each link holds its lane, so the count of references is the count of connections.
        let least = lanes.iter().min_by_key(|lane| Arc::strong_count(lane));
        Arc::clone(least.expect("a runtime has a worker"))
    }

    pub(super) fn push(&self, link: Arc<Link>) {
        let mut queues = self.0.lock();
        if link.is_heavy() {
            queues.heavy.push_back(link);
        } else {
            queues.light.push_back(link);
        }
        let sleeper = queues.sleeper.take();
        drop(queues);
        sleeper.into_iter().for_each(Waker::wake);
    }

    pub(super) async fn run(self: Arc<Self>) {
        // Tokio's own budget would make a write look as if the socket were full.
        unconstrained(async {
            loop {
                self.take_turn().await;
                tokio::task::yield_now().await;
            }
        })
        .await
    }

    async fn take_turn(&self) {
        self.preload();
        let mut bytes = 0;
        for count in 1..=SOCKETS_PER_TURN {
            bytes += self.next(count % HEAVY_EVERY == 0).await.flush();
            if bytes >= BYTES_PER_TURN {
                break;
            }
        }
    }

    /// Only for light connections: a heavy one's cache misses are nothing beside its write.
    fn preload(&self) {
        let light = &self.0.lock().light;
        (light.iter().take(SOCKETS_PER_TURN)).for_each(|link| link.preload());
    }

    async fn next(&self, prefers_heavy: bool) -> Arc<Link> {
        poll_fn(|cx| {
            let Queues {
                light,
                heavy,
                sleeper,
            } = &mut *self.0.lock();
            let (first, second) = if prefers_heavy {
                (heavy, light)
            } else {
                (light, heavy)
            };
            let link = first.pop_front().or_else(|| second.pop_front());
            link.map(Poll::Ready).unwrap_or_else(|| {
                *sleeper = Some(cx.waker().clone());
                Poll::Pending
            })
        })
        .await
    }
}
