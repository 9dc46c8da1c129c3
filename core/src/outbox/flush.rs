//! Moving an outbox into its socket.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;

use super::{Outbox, Phase, Queue, Scratch, State};
use crate::CloseReason;

/// How a turn of [`Outgoing::flush`](crate::transport::Outgoing::flush) ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flushed {
    /// Everything is written.
    Idle,
    /// The turn was used up, and the waker has been woken for another.
    Yielded,
    /// The socket is full.
    Blocked,
    /// Nothing more will be written: the close frame has been, or the socket failed.
    Finished,
}

/// One socket's turn is this long, so that it does not keep the others waiting.
const TURN_BYTES: usize = 512 * 1024;

const MAX_SLICES: usize = 64;

thread_local! {
    static SCRATCH: RefCell<Scratch> = const { RefCell::new(Scratch::new()) };
}

impl Outbox<'_> {
    pub(crate) fn flush<W>(self, cx: &mut Context<'_>, socket: &mut W) -> (Flushed, usize)
    where
        W: AsyncWrite + Unpin + ?Sized,
    {
        let mut state = self.slot().state.lock();
        state.woken = false;
        if state.phase == Phase::Broken {
            return (Flushed::Finished, 0);
        }
        if !state
            .writer
            .as_ref()
            .is_some_and(|known| known.will_wake(cx.waker()))
        {
            state.writer = Some(cx.waker().clone());
        }

        let mut written = 0;
        let outcome = poll_turn(&mut state.queue, cx, Pin::new(socket), &mut written);
        if written > 0 {
            self.0.mount().counters().bytes.add(written);
            if let Some(lag) = &mut state.lag {
                lag.took(written);
            }
        }
        state.blocked = outcome.is_pending();
        let is_slow = state.blocked && self.judge(&mut state);
        let flushed = match outcome {
            Poll::Pending => Flushed::Blocked,
            Poll::Ready(Ok(())) => after_turn(&mut state),
            Poll::Ready(Err(_)) => {
                // The connection is not closed: commands that it has received are still to run.
                self.break_off(&mut state);
                Flushed::Finished
            }
        };
        state.release_waiters();
        drop(state);
        if is_slow {
            self.0.close(CloseReason::Slow);
        }
        (flushed, written)
    }
}

fn after_turn(state: &mut State) -> Flushed {
    if !state.queue.is_empty() {
        state.wake_writer();
        Flushed::Yielded
    } else if state.phase == Phase::Sealed {
        Flushed::Finished
    } else {
        state.shedding = false;
        Flushed::Idle
    }
}

fn poll_turn<W: AsyncWrite + ?Sized>(
    queue: &mut Queue,
    cx: &mut Context<'_>,
    mut socket: Pin<&mut W>,
    written: &mut usize,
) -> Poll<io::Result<()>> {
    while !queue.is_empty() && *written < TURN_BYTES {
        let count = ready!(match queue.as_single() {
            Some(bytes) => socket.as_mut().poll_write(cx, bytes),
            None => SCRATCH.with_borrow_mut(|scratch| {
                let mut slices = [IoSlice::new(&[]); MAX_SLICES];
                let used = queue.gather(scratch, &mut slices);
                socket.as_mut().poll_write_vectored(cx, &slices[..used])
            }),
        })?;
        if count == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        queue.advance(count);
        *written += count;
    }
    socket.poll_flush(cx)
}
