//! The events that wait for one backend.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use isogloss_core::Json;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Figures;

const MAX_BYTES: usize = 32 << 20;
const BATCH_EVENTS: usize = 100;

/// A larger event goes alone. Express takes bodies of 100 kB.
pub(super) const BATCH_BYTES: usize = 64 << 10;

pub(super) struct Queue {
    waiting: Mutex<Waiting>,
    filled: Notify,
    finished: Notify,
    figures: Arc<Figures>,
}

#[derive(Default)]
struct Waiting {
    events: VecDeque<Json>,
    /// These two include the batch that is on its way.
    count: usize,
    bytes: usize,
}

impl Queue {
    pub(super) fn new(figures: Arc<Figures>) -> Self {
        Self {
            waiting: Mutex::default(),
            filled: Notify::new(),
            finished: Notify::new(),
            figures,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.lock().count
    }

    pub(super) fn push(&self, event: Json) {
        let mut waiting = self.waiting.lock();
        if waiting.bytes + size(&event) > MAX_BYTES {
            self.figures.dropped.fetch_add(1, Relaxed);
            return;
        }
        waiting.count += 1;
        waiting.bytes += size(&event);
        waiting.events.push_back(event);
        self.filled.notify_one();
    }

    pub(super) async fn next_batch(&self) -> Vec<Json> {
        while self.waiting.lock().events.is_empty() {
            self.filled.notified().await;
        }
        let (events, mut bytes) = (&mut self.waiting.lock().events, 0);
        let fitting = events.iter().take(BATCH_EVENTS).take_while(|event| {
            bytes += size(event);
            bytes <= BATCH_BYTES
        });
        let count = fitting.count().max(1);
        events.drain(..count).collect()
    }

    pub(super) fn finish(&self, batch: &[Json]) {
        let mut waiting = self.waiting.lock();
        waiting.count -= batch.len();
        waiting.bytes -= batch.iter().map(size).sum::<usize>();
        self.finished.notify_one();
    }

    pub(super) async fn emptied(&self) {
        while self.len() > 0 {
            self.finished.notified().await;
        }
    }
}

fn size(event: &Json) -> usize {
    event.as_str().len() + size_of::<Json>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_large_event_goes_alone() {
        let queue = Queue::new(Arc::default());
        for bytes in [1, 1, BATCH_BYTES, 1] {
            queue.push(Json::encode(&"x".repeat(bytes)).unwrap());
        }
        for count in [2, 1, 1] {
            assert_eq!(queue.next_batch().await.len(), count);
        }
    }

    #[tokio::test]
    async fn a_full_queue_drops_and_counts_the_newest_until_a_batch_is_finished() {
        let queue = Queue::new(Arc::default());
        let event = |n: usize| Json::encode(&(n, "x".repeat(1 << 20))).unwrap();
        (0..40).for_each(|n| queue.push(event(n)));
        assert_eq!((queue.len(), queue.figures.dropped.load(Relaxed)), (31, 9));

        let batch = queue.next_batch().await;
        assert!(batch == [event(0)]);
        queue.push(event(40));
        assert_eq!(queue.len(), 31);
        queue.finish(&batch);
        queue.push(event(41));
        assert_eq!((queue.len(), queue.figures.dropped.load(Relaxed)), (31, 10));
    }
}
