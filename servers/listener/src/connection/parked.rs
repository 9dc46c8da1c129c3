//! Giving a driver a task only while it has work.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

use super::clock::Millis;
use super::driver::Step;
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

/// A driver with its alarm, and its next step unless it is only to look again.
type Work = (Driver, Millis, Option<Step>);

impl Parked {
    pub(super) fn start(driver: Driver, clock: Arc<Clock>) {
        let state = Mutex::new(State {
            driver: None,
            alarm: 0,
            has_task: true,
            is_woken: false,
        });
        let parked = Arc::new(Self { state, clock });
        // Most clients have sent nothing yet, and need no task to find that out.
        if let Some(work) = parked.seek_work(driver, 0) {
            let work = Box::pin(Arc::clone(&parked).work(work));
            parked.clock.runtime.spawn(work);
        }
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
        let unpark = || self.state.lock().unpark();
        let awake = taken.map(|taken| *taken).or_else(unpark);
        if let Some(work) = awake.and_then(|(driver, alarm)| self.seek_work(driver, alarm)) {
            // Boxed, so that a task that finds no work is a small one.
            Box::pin(self.work(work)).await;
        }
    }

    async fn work(self: Arc<Self>, first: Work) {
        let mut next = Some(first);
        while let Some((mut driver, alarm, step)) = next {
            if let Some(step) = step {
                driver.perform(step).await;
            }
            tokio::task::coop::consume_budget().await;
            next = self.seek_work(driver, alarm);
        }
    }

    /// Parks or ends the driver, unless it has something to do.
    fn seek_work(self: &Arc<Self>, mut driver: Driver, mut alarm: Millis) -> Option<Work> {
        let waker = Waker::from(Arc::clone(self));
        match driver.poll_step(&mut Context::from_waker(&waker)) {
            Poll::Ready(Some(step)) => return Some((driver, alarm, Some(step))),
            Poll::Ready(None) => {}
            Poll::Pending => {
                self.clock.set(self, &mut alarm, driver.deadline());
                let mut state = self.state.lock();
                if !self.clock.has_stopped() {
                    if std::mem::take(&mut state.is_woken) {
                        return Some((driver, alarm, None));
                    }
                    (state.driver, state.alarm, state.has_task) = (Some(driver), alarm, false);
                    return None;
                }
            }
        }
        self.clock.cancel(self, alarm);
        None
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
