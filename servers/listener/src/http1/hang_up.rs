//! Noticing that a client has gone while its HTTP/1 request waits.
//!
//! hyper owns the socket, and is told not to read meanwhile. But it flushes the socket whenever it
//! has polled the answer, and the socket then reads one byte ahead.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, ReadBuf};

use crate::stream::Stream;

/// Shared by a socket and the answers to its requests, which one task polls.
#[derive(Clone, Default)]
pub(super) struct HangUp(Arc<Flags>);

#[derive(Default)]
struct Flags {
    is_awaited: AtomicBool,
    has_happened: AtomicBool,
}

impl HangUp {
    pub(super) async fn happened(self) {
        poll_fn(|_| {
            if self.0.has_happened.load(Relaxed) {
                return Poll::Ready(());
            }
            self.0.is_awaited.store(true, Relaxed);
            Poll::Pending
        })
        .await;
    }

    /// Looks for the end of `stream`, if that is awaited. A byte that comes instead is given.
    pub(super) fn look(&self, stream: &mut Stream, cx: &mut Context<'_>) -> Option<u8> {
        if !self.0.is_awaited.swap(false, Relaxed) {
            return None;
        }
        let mut space = [0];
        let mut buf = ReadBuf::new(&mut space);
        if Pin::new(stream).poll_read(cx, &mut buf).is_ready() && buf.filled().is_empty() {
            self.0.has_happened.store(true, Relaxed);
            cx.waker().wake_by_ref();
        }
        buf.filled().first().copied()
    }
}
