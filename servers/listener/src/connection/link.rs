//! A socket, shared between its driver and its lane.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use isogloss_core::transport::{Flushed, Outgoing};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Lane;
use crate::stream::Stream;

/// A connection whose last turn wrote this much waits among the heavy ones.
const HEAVY_BYTES: usize = 8 * 1024;

/// Waking a link queues it on its lane.
pub(super) struct Link {
    io: Mutex<Io>,
    outgoing: Outgoing,
    lane: Arc<Lane>,
    is_heavy: AtomicBool,
}

struct Io {
    /// `None` once hung up.
    stream: Option<Stream>,
    writing: Writing,
}

enum Writing {
    /// With the driver, if it waits for the end.
    Ongoing(Option<Waker>),
    Done,
}

impl Link {
    pub(super) fn start(stream: Stream, outgoing: Outgoing, lane: Arc<Lane>) -> Arc<Self> {
        let link = Arc::new(Self {
            io: Mutex::new(Io {
                stream: Some(stream),
                writing: Writing::Ongoing(None),
            }),
            outgoing,
            lane,
            is_heavy: AtomicBool::new(false),
        });
        // The first flush introduces the link to its outbox.
        link.wake_by_ref();
        link
    }

    pub(super) fn is_heavy(&self) -> bool {
        self.is_heavy.load(Relaxed)
    }

    /// Brings what a flush needs into the processor's cache.
    pub(super) fn preload(&self) {
        std::hint::black_box((self.io.is_locked(), self.is_heavy()));
        self.outgoing.preload();
    }

    /// Gives the socket its turn, and tells how many bytes it took.
    pub(super) fn flush(self: Arc<Self>) -> usize {
        let waker = Waker::from(Arc::clone(&self));
        let cx = &mut Context::from_waker(&waker);
        let mut io = self.io.lock();
        let Io {
            stream: Some(stream),
            writing: Writing::Ongoing(driver),
        } = &mut *io
        else {
            return 0;
        };
        let (flushed, bytes) = self.outgoing.flush(cx, stream);
        self.is_heavy.store(bytes >= HEAVY_BYTES, Relaxed);
        if flushed == Flushed::Finished && Pin::new(stream).poll_shutdown(cx).is_ready() {
            driver.take().into_iter().for_each(Waker::wake);
            io.writing = Writing::Done;
        }
        bytes
    }

    pub(super) fn ping(&self) {
        self.outgoing.ping();
    }

    pub(super) fn poll_read(
        &self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &mut self.io.lock().stream {
            Some(stream) => Pin::new(stream).poll_read(cx, buf),
            None => Poll::Ready(Ok(())),
        }
    }

    /// Ready once the close frame has been written, or cannot be.
    pub(super) fn poll_written(&self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.io.lock().writing {
            Writing::Done => Poll::Ready(()),
            Writing::Ongoing(driver) => {
                *driver = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    /// Closes the socket. It holds wakers that hold this link, so dropping the link would not.
    pub(super) fn hang_up(&self) {
        let mut io = self.io.lock();
        let remains = (
            io.stream.take(),
            std::mem::replace(&mut io.writing, Writing::Done),
        );
        drop(io);
        drop(remains);
    }
}

impl Wake for Link {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.lane.push(Arc::clone(self));
    }
}
