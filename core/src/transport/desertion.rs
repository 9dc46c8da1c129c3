//! Giving up a wait that only serves a client who has gone.
//!
//! The wait is deep within a dialect's work, and the socket is outside it. Both are polled by one
//! task, so the wait leaves a mark on the thread, and a connection needs no state for it.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

thread_local! {
    static IS_QUEUED: Cell<bool> = const { Cell::new(false) };
}

/// Marks a wait, such as for a turn to ask a backend about a credential, as of use only to the
/// client that caused it.
///
/// If that client hangs up meanwhile, its handshake, `GET` or message is cancelled here, unless
/// that message or one behind it [has an effect](crate::Dialect::has_effect).
pub async fn while_wanted<T>(wait: impl Future<Output = T>) -> T {
    let mut wait = pin!(wait);
    poll_fn(|cx| {
        let polled = wait.as_mut().poll(cx);
        if polled.is_pending() {
            IS_QUEUED.set(true);
        }
        polled
    })
    .await
}

/// Runs `work`, or gives `None` if `gone` ends while the work is in [`while_wanted`]. At other
/// times `gone` is not polled.
pub async fn unless_deserted<T>(
    work: impl Future<Output = T>,
    gone: impl Future<Output = ()>,
) -> Option<T> {
    let (mut work, mut gone) = (pin!(work), pin!(gone));
    poll_fn(|cx| {
        IS_QUEUED.set(false);
        match work.as_mut().poll(cx) {
            Poll::Pending if IS_QUEUED.take() => gone.as_mut().poll(cx).map(|()| None),
            polled => polled.map(Some),
        }
    })
    .await
}
