//! A socket, shared between its driver and its lane.

use std::io::ErrorKind;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use isogloss_core::transport::{Flushed, Outgoing};
use parking_lot::Mutex;
use tokio::io::ReadBuf;

use super::Lane;
use crate::stream::{self, Duplex};

/// A connection whose last turn wrote this much waits among the heavy ones.
const HEAVY_BYTES: usize = 8 * 1024;

/// Waking a link queues it on its lane.
pub(super) struct Link {
    io: Mutex<Io>,
    outgoing: Outgoing,
    lane: Arc<Lane>,
    is_heavy: AtomicBool,
}

pub(super) enum Socket {
    #[cfg(target_os = "linux")]
    Watched(super::reactor::Watched),
    Other(Box<dyn Duplex>),
}

struct Io {
    /// `None` once hung up.
    socket: Option<Socket>,
    writing: Writing,
}

enum Writing {
    /// With the driver, if it waits for the end.
    Ongoing(Option<Box<Waker>>),
    Done,
}

impl Link {
    pub(super) fn start(socket: Socket, outgoing: Outgoing, lane: Arc<Lane>) -> Arc<Self> {
        let link = Arc::new(Self {
            io: Mutex::new(Io {
                socket: Some(socket),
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
            socket: Some(socket),
            writing: Writing::Ongoing(driver),
        } = &mut *io
        else {
            return 0;
        };
        let (flushed, bytes) = self.outgoing.flush(cx, socket.as_io());
        self.is_heavy.store(bytes >= HEAVY_BYTES, Relaxed);
        if flushed == Flushed::Finished && Pin::new(socket.as_io()).poll_shutdown(cx).is_ready() {
            driver.take().into_iter().for_each(|it| it.wake());
            io.writing = Writing::Done;
        }
        bytes
    }

    pub(super) fn ping(&self) {
        self.outgoing.ping();
    }

    /// Reads once, for `take`. Tells whether the client is still sending.
    pub(super) fn poll_input(&self, cx: &mut Context<'_>, take: impl FnOnce(&[u8])) -> Poll<bool> {
        let read = |buf: &mut ReadBuf<'_>| {
            let read = match &mut self.io.lock().socket {
                Some(socket) => Pin::new(socket.as_io()).poll_read(cx, buf),
                None => Poll::Ready(Ok(())),
            };
            // After a reset there is no one to say farewell to.
            if matches!(&read, Poll::Ready(Err(it)) if it.kind() == ErrorKind::ConnectionReset) {
                self.hang_up();
            }
            read
        };
        stream::poll_input(read, take)
    }

    /// Ready once the close frame has been written, or cannot be.
    pub(super) fn poll_written(&self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.io.lock().writing {
            Writing::Done => Poll::Ready(()),
            Writing::Ongoing(driver) => {
                *driver = Some(cx.waker().clone().into());
                Poll::Pending
            }
        }
    }

    /// Closes the socket. It holds wakers that hold this link, so dropping the link would not.
    pub(super) fn hang_up(&self) {
        let mut io = self.io.lock();
        let remains = (
            io.socket.take(),
            std::mem::replace(&mut io.writing, Writing::Done),
        );
        drop(io);
        drop(remains);
    }
}

impl Socket {
    fn as_io(&mut self) -> &mut dyn Duplex {
        match self {
            #[cfg(target_os = "linux")]
            Self::Watched(watched) => watched,
            Self::Other(other) => &mut **other,
        }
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
