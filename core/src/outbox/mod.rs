//! One connection's bounded queue of outgoing frames.
//!
//! Pushing never waits and never fails. It tells the producer to wait afterwards, when either the
//! server has yet to try the socket or the reader is at its ceiling; [`lag`] bounds the latter.

mod chunk;
mod delay;
mod flush;
mod lag;
mod queue;
mod ring;
mod scratch;

use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use chunk::{Budget, Chunk, LARGE_PAYLOAD, Prefix};
pub(crate) use delay::Delay;
pub use flush::Flushed;
pub(crate) use lag::Bounds;
use lag::{Lag, PROBE_INTERVAL};
use queue::Queue;
use ring::Ring;
use scratch::Scratch;

use crate::{CloseReason, Peer};

/// How much may wait for a socket that is not known to be full before producers wait too.
const UNTRIED_BYTES: usize = 256 * 1024;

/// A write of more than this saves nothing, so it is not delayed.
const DELAYED_BYTES: usize = 64 * 1024;

/// An outbox's data. Its methods are on [`Outbox`], which also knows the bounds and counters.
#[derive(Debug, Default)]
pub(crate) struct Slot {
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    queue: Queue,
    phase: Phase,
    writer: Option<Waker>,
    /// The writer has been woken and has not run yet.
    woken: bool,
    /// The last write found the socket full.
    blocked: bool,
    /// The reader was found slow, so droppable frames go until it has caught up.
    shedding: bool,
    /// The hub's [`Delay`] will wake the writer.
    delayed: bool,
    /// Only while someone waits for room.
    drained: Option<Arc<Notify>>,
    lag: Option<Box<Lag>>,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    #[default]
    Open,
    /// Takes no more events, but the session's last words.
    Closing,
    /// Takes only the close frame: after a hole, anything else would hide it.
    Cut,
    /// The close frame is queued.
    Sealed,
    /// The socket is gone.
    Broken,
}

/// What became of pushed events.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pushed {
    Queued,
    /// Queued, and the producer should wait for [`Outbox::room`].
    Congested,
    /// The connection is closing.
    Refused,
}

#[derive(Clone, Copy)]
pub(crate) struct Outbox<'a>(pub(crate) &'a Peer);

impl<'a> Outbox<'a> {
    pub(crate) fn push_events(self, chunks: &[Arc<Chunk>], prefix: Option<&Prefix>) -> Pushed {
        let mut state = self.slot().state.lock();
        if state.phase != Phase::Open {
            return Pushed::Refused;
        }
        for chunk in chunks {
            state.queue.push(Arc::clone(chunk), prefix.cloned());
        }
        if !self.delay(&mut state) {
            self.after_push(&mut state);
        }
        if self.is_congested(&state) {
            Pushed::Congested
        } else {
            Pushed::Queued
        }
    }

    pub(crate) fn push_reply(self, chunk: Arc<Chunk>) {
        let mut state = self.slot().state.lock();
        if state.phase <= Phase::Closing {
            state.queue.push(chunk, None);
            self.after_push(&mut state);
        }
    }

    /// Queues a ping or a pong, ahead of data that waits for a full socket.
    pub(crate) fn push_control(self, chunk: Arc<Chunk>) {
        let mut state = self.slot().state.lock();
        if state.phase > Phase::Closing {
            return;
        } else if state.blocked {
            state.queue.push_urgent(chunk);
        } else {
            state.queue.push(chunk, None);
        }
        self.after_push(&mut state);
    }

    /// Takes no more events.
    pub(crate) fn close(self, reason: CloseReason) {
        let mut state = self.slot().state.lock();
        state.phase = state.phase.max(Phase::Closing);
        let is_unwanted = match reason {
            CloseReason::Slow | CloseReason::Unresponsive => true,
            CloseReason::PeerClosed => state.blocked,
            _ => false,
        };
        if is_unwanted {
            self.cut(&mut state);
        }
        state.release_waiters();
    }

    /// Takes nothing more, after the close frame if there is one.
    pub(crate) fn seal(self, close_frame: Option<Arc<Chunk>>) {
        let mut state = self.slot().state.lock();
        if state.phase < Phase::Sealed {
            state.phase = Phase::Sealed;
            if let Some(close_frame) = close_frame {
                state.queue.push(close_frame, None);
            }
            state.wake_writer();
        }
    }

    /// Lets go of all that is queued, and of the writer.
    pub(crate) fn abandon(self) {
        let mut state = self.slot().state.lock();
        let writer = state.writer.take();
        self.break_off(&mut state);
        drop((state, writer));
    }

    /// Brings the outbox into the processor's cache. Done for many in a row, the misses overlap,
    /// which those behind a lock or a system call cannot.
    #[inline]
    pub(crate) fn preload(self) {
        // Reads that take no lock: before the outbox, in it and after it.
        std::hint::black_box((
            self.bounds(),
            self.slot().state.is_locked(),
            self.0.is_compressed(),
        ));
    }

    pub(crate) fn queued_bytes(self) -> usize {
        self.slot().state.lock().queue.weight()
    }

    /// Waits until the outbox is not congested. The wait is bounded: a slow reader is cut.
    pub(crate) async fn room(self) {
        self.wait_until(|state| !self.is_congested(state)).await;
    }

    /// Waits until the socket has taken nearly everything, however long that takes.
    pub(crate) async fn low(self) {
        let low = self.low_mark();
        self.wait_until(|state| state.phase != Phase::Open || state.queue.weight() <= low)
            .await;
    }

    async fn wait_until(self, is_done: impl Fn(&State) -> bool) {
        loop {
            let drained = {
                let mut state = self.slot().state.lock();
                // The limit moves with the budget, so the reader may be over it and unwatched.
                if state.is_held_up() {
                    self.contain(&mut state);
                }
                if is_done(&state) {
                    return;
                }
                Arc::clone(state.drained.get_or_insert_default()).notified_owned()
            };
            drained.await;
        }
    }

    fn is_congested(self, state: &State) -> bool {
        if state.phase != Phase::Open {
            false
        } else if state.is_held_up() {
            state.queue.backlog() >= self.bounds().ceiling()
        } else {
            state.queue.weight() >= UNTRIED_BYTES
        }
    }

    /// Leaves the write to the hub's delay, if it has one and nothing would wait for the write.
    fn delay(self, state: &mut State) -> bool {
        let Some(delay) = &self.bounds().delay else {
            return false;
        };
        if state.is_held_up() || state.queue.weight() > self.low_mark().min(DELAYED_BYTES) {
            return false;
        }
        state.delayed = state.delayed || delay.enlist(self.0);
        state.delayed
    }

    fn end_delay(self) {
        let mut state = self.slot().state.lock();
        state.delayed = false;
        if !state.queue.is_empty() {
            self.after_push(&mut state);
        }
    }

    fn low_mark(self) -> usize {
        (self.bounds().limit() / 4).min(UNTRIED_BYTES)
    }

    fn after_push(self, state: &mut State) {
        if state.is_held_up() {
            self.contain(state);
        } else {
            state.wake_writer();
        }
    }

    /// Applies the policies to a queue that cannot move, and starts watching one over its limit.
    fn contain(self, state: &mut State) {
        let max_frames = self.0.mount().limits().droppable_frames;
        let mut dropped = state.queue.drop_superseded(max_frames);
        if state.shedding {
            dropped += state.queue.drop_oldest(max_frames, self.bounds().limit());
        }
        self.count_drops(dropped);
        if state.lag.is_none() && self.is_over_limit(state) {
            // Without a runtime nothing publishes, and the next write starts the watch.
            if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                state.lag = Some(Box::default());
                let peer = self.0.clone();
                runtime.spawn(async move { Outbox(&peer).watch().await });
            }
        }
        if let Some(lag) = &mut state.lag {
            lag.met_ceiling |= state.queue.backlog() >= self.bounds().ceiling();
        }
    }

    fn is_over_limit(self, state: &State) -> bool {
        let max_frames = self.0.mount().limits().droppable_frames;
        state.queue.backlog() > self.bounds().limit()
            || (!state.shedding && state.queue.droppable_frames() > max_frames)
    }

    /// Has the socket probed for as long as the reader is over its limit.
    async fn watch(self) {
        loop {
            tokio::time::sleep(PROBE_INTERVAL).await;
            let mut state = self.slot().state.lock();
            // The ceiling moves with the budget, so waiters look again.
            state.release_waiters();
            if state.phase != Phase::Open || !self.is_over_limit(&state) {
                state.lag = None;
                return;
            }
            state.lag.get_or_insert_default().probe_due = true;
            if state.writer.is_some() {
                state.wake_writer();
            } else if self.judge(&mut state) {
                drop(state);
                self.0.close(CloseReason::Slow);
            }
        }
    }

    /// Notes that the queue could not move. Tells whether the connection must be closed as slow.
    fn judge(self, state: &mut State) -> bool {
        let backlog = state.queue.backlog();
        let lag = state.lag.as_mut();
        let is_slow = lag.is_some_and(|lag| lag.is_slow(backlog, self.bounds()));
        state.shedding |= is_slow;
        self.contain(state);
        is_slow && state.phase == Phase::Open && state.queue.backlog() > self.bounds().limit()
    }

    fn cut(self, state: &mut State) {
        if state.phase < Phase::Cut {
            state.phase = Phase::Cut;
            self.count_drops(state.queue.drop_unsent());
        }
    }

    fn break_off(self, state: &mut State) {
        state.phase = Phase::Broken;
        state.queue = Queue::default();
        state.release_waiters();
    }

    fn count_drops(self, frames: usize) {
        if frames > 0 {
            self.0.mount().counters().drops.add(frames);
        }
    }

    fn slot(self) -> &'a Slot {
        &self.0.0.outbox
    }

    fn bounds(self) -> &'a Bounds {
        self.0.hub().bounds()
    }
}

impl State {
    /// Whether the queue waits for the client: to read, or to complete its handshake.
    fn is_held_up(&self) -> bool {
        self.blocked || self.writer.is_none()
    }

    fn release_waiters(&mut self) {
        if let Some(drained) = self.drained.take() {
            drained.notify_waiters();
        }
    }

    fn wake_writer(&mut self) {
        if !self.woken
            && let Some(writer) = &self.writer
        {
            self.woken = true;
            writer.wake_by_ref();
        }
    }
}
