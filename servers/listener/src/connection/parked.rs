//! Giving a driver a task only while it has work.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

use super::clock::Millis;
use super::{Clock, Driver};

/// Where a driver rests. Waking it spawns a task that runs the driver until it would wait.
///
/// Wakes come from under locks that dropping a driver takes. So a waker must never be the last
/// owner of one: the clock owns each that rests, and evicts it when the runtime ends.
pub(super) struct Parked {
    state: Mutex<State>,
    clock: Arc<Clock>,
}

struct State {
    /// `None` while its task has it, and after its end.
    driver: Option<Driver>,
    alarm: Millis,
    has_task: bool,
    /// A wake came while it had a task, which must therefore look again.
    is_woken: bool,
}

impl Parked {
    pub(super) fn start(driver: Driver, clock: Arc<Clock>) {
        let state = Mutex::new(State {
            driver: Some(driver),
            alarm: 0,
            has_task: false,
            is_woken: false,
        });
        Arc::new(Self { state, clock }).resume();
    }

    /// Runs none of the driver itself, since wakes come from under other locks.
    pub(super) fn resume(self: Arc<Self>) {
        let mut state = self.state.lock();
        state.is_woken = true;
        if !std::mem::replace(&mut state.has_task, true) {
            drop(state);
            self.clock.runtime.spawn(Arc::clone(&self).run(None));
        }
    }

    /// The clock lets go of it here, so the task takes the driver over before it is spawned.
    pub(super) fn ring(self: Arc<Self>) {
        let mut state = self.state.lock();
        state.is_woken = true;
        if let Some(taken) = state.unpark().map(Box::new) {
            drop(state);
            self.clock.runtime.spawn(Arc::clone(&self).run(Some(taken)));
        }
    }

    pub(super) fn evict(&self) {
        let driver = self.state.lock().driver.take();
        drop(driver);
    }

    async fn run(self: Arc<Self>, taken: Option<Box<(Driver, Millis)>>) {
        let waker = Waker::from(Arc::clone(&self));
        let unpark = || self.state.lock().unpark();
        let Some((mut driver, mut alarm)) = taken.map(|taken| *taken).or_else(unpark) else {
            return;
        };
        loop {
            let step = driver.poll_step(&mut Context::from_waker(&waker));
            match step {
                Poll::Ready(Some(step)) => Box::pin(driver.perform(step)).await,
                Poll::Ready(None) => return self.clock.cancel(&self, alarm),
                Poll::Pending => {
                    self.clock.set(&self, &mut alarm, driver.deadline());
                    let mut state = self.state.lock();
                    if self.clock.has_stopped() {
                        drop(state);
                        return self.clock.cancel(&self, alarm);
                    } else if !std::mem::take(&mut state.is_woken) {
                        state.driver = Some(driver);
                        state.alarm = alarm;
                        state.has_task = false;
                        return;
                    }
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }
}

impl State {
    fn unpark(&mut self) -> Option<(Driver, Millis)> {
        let driver = self.driver.take()?;
        (self.has_task, self.is_woken) = (true, false);
        Some((driver, self.alarm))
    }
}

impl Wake for Parked {
    fn wake(self: Arc<Self>) {
        self.resume();
    }
}
