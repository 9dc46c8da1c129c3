//! Takes messages from many subscriptions in the order of the socket.
//!
//! async-nats gives each subscription a queue of its own. Read from a task, those lose the order
//! between topics, and a full one drops messages. A tap instead empties its queue from the waker,
//! which the client calls for each message before it reads the next.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use async_nats::{Message, Subscriber};
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

/// A subscription, which ends when this is dropped.
pub(crate) struct Tap(Arc<Inner>);

struct Inner {
    subscriber: Mutex<Option<Subscriber>>,
    receive: Box<dyn Fn(Message) + Send + Sync>,
    /// Set once only the client's task can be draining. What came before may be out of order.
    is_open: AtomicBool,
    wakes: AtomicUsize,
}

impl Tap {
    pub(super) fn new(
        subscriber: Subscriber,
        receive: impl Fn(Message) + Send + Sync + 'static,
    ) -> Self {
        let inner = Arc::new(Inner {
            subscriber: Mutex::new(Some(subscriber)),
            receive: Box::new(receive),
            is_open: AtomicBool::new(false),
            wakes: AtomicUsize::new(0),
        });
        inner.wake_by_ref();
        inner.is_open.store(true, Ordering::SeqCst);
        Self(inner)
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // The subscriber holds the waker, and so `Inner`. It is dropped outside the lock.
        let subscriber = self.0.subscriber.lock().take();
        drop(subscriber);
    }
}

impl Wake for Inner {
    fn wake(self: Arc<Self>) {
        // Polling can wake, so a nested call only makes the outer one go round again.
        if self.wakes.fetch_add(1, Ordering::SeqCst) > 0 {
            return;
        }
        let waker = Waker::from(Arc::clone(&self));
        loop {
            let seen = self.wakes.load(Ordering::SeqCst);
            while let Some(message) = self.next(&waker) {
                if self.is_open.load(Ordering::SeqCst) {
                    (self.receive)(message);
                }
            }
            if self.wakes.fetch_sub(seen, Ordering::SeqCst) == seen {
                return;
            }
        }
    }
}

impl Inner {
    fn next(&self, waker: &Waker) -> Option<Message> {
        let mut subscriber = self.subscriber.lock();
        let next = pin!(unconstrained(subscriber.as_mut()?.next()));
        match next.poll(&mut Context::from_waker(waker)) {
            Poll::Ready(message) => message,
            Poll::Pending => None,
        }
    }
}
