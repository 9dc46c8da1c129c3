//! Readiness for plain sockets, from an epoll instance of our own that tokio watches.
//!
//! Tokio spends nearly 400 bytes on each socket that it watches, a quarter of an idle connection.
//! This spends 40.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use mio::net::TcpStream;
use mio::{Events, Interest, Token};
use parking_lot::Mutex;
use slab::Slab;
use socket2::SockRef;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;

const EVENTS_PER_POLL: usize = 256;

pub(super) struct Reactor {
    registry: mio::Registry,
    sockets: Mutex<Slab<Waiters>>,
}

/// A socket that a [`Reactor`] watches. Closing it takes it off the epoll instance.
pub(crate) struct Watched {
    socket: TcpStream,
    key: usize,
    reactor: Arc<Reactor>,
}

/// Each array has the reading side first.
#[derive(Default)]
struct Waiters {
    wakers: [Option<Waker>; 2],
    /// An edge came while no one waited, perhaps just after a call had found nothing to do.
    missed: [bool; 2],
}

#[derive(Clone, Copy)]
enum Side {
    Read,
    Write,
}

impl Reactor {
    /// A reactor, and the future that keeps it going.
    pub(super) fn new() -> io::Result<(Arc<Self>, impl Future<Output = ()>)> {
        let poll = mio::Poll::new()?;
        let reactor = Arc::new(Self {
            registry: poll.registry().try_clone()?,
            sockets: Mutex::default(),
        });
        // SAFETY: a `mio::Poll` owns its descriptor and keeps it open, unchanged, until it is
        // dropped, and `run` never replaces the one inside the `AsyncFd`.
        #[expect(unsafe_code, reason = "saves 350 bytes of each connection's 1,650")]
        let poll = unsafe { AsyncFd::register_with_interest(poll, tokio::io::Interest::READABLE) }?;
        Ok((Arc::clone(&reactor), reactor.run(poll)))
    }

    /// Takes a socket over from tokio.
    pub(super) fn watch(self: &Arc<Self>, socket: tokio::net::TcpStream) -> io::Result<Watched> {
        let mut watched = Watched {
            socket: TcpStream::from_std(socket.into_std()?),
            key: self.sockets.lock().insert(Waiters::default()),
            reactor: Arc::clone(self),
        };
        let both = Interest::READABLE | Interest::WRITABLE;
        self.registry
            .register(&mut watched.socket, Token(watched.key), both)?;
        Ok(watched)
    }

    async fn run(self: Arc<Self>, mut poll: AsyncFd<mio::Poll>) {
        let mut events = Events::with_capacity(EVENTS_PER_POLL);
        let mut woken = Vec::new();
        // Only the runtime's end makes this fail.
        while let Ok(mut ready) = poll.readable_mut().await {
            // With no time to wait it cannot be interrupted, and the arguments are sound.
            ready
                .get_inner_mut()
                .poll(&mut events, Some(std::time::Duration::ZERO))
                .unwrap_or_default();
            self.collect(&events, &mut woken);
            woken.drain(..).for_each(Waker::wake);
            if events.iter().count() < EVENTS_PER_POLL {
                ready.clear_ready();
            } else {
                tokio::task::yield_now().await;
            }
        }
    }

    fn collect(&self, events: &Events, woken: &mut Vec<Waker>) {
        let mut sockets = self.sockets.lock();
        for event in events {
            let Some(waiters) = sockets.get_mut(event.token().0) else {
                continue;
            };
            let sides = [
                event.is_readable() || event.is_read_closed() || event.is_error(),
                event.is_writable() || event.is_write_closed() || event.is_error(),
            ];
            for side in (0..2).filter(|&side| sides[side]) {
                let waker = waiters.wakers[side].take();
                waiters.missed[side] = waker.is_none();
                woken.extend(waker);
            }
        }
    }
}

impl Watched {
    fn poll_io<T>(
        &self,
        cx: &mut Context<'_>,
        side: Side,
        mut call: impl FnMut(&TcpStream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            match call(&self.socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                done => return Poll::Ready(done),
            }
            let waiters = &mut self.reactor.sockets.lock()[self.key];
            if !std::mem::take(&mut waiters.missed[side as usize]) {
                waiters.wakers[side as usize] = Some(cx.waker().clone());
                return Poll::Pending;
            }
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        // Outside the lock, since a waker may own another socket.
        let waiters = self.reactor.sockets.lock().remove(self.key);
        drop(waiters);
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // A client that never pauses must still let other tasks run.
        let budget = std::task::ready!(coop::poll_proceed(cx));
        let read = self.poll_io(cx, Side::Read, |mut socket| {
            socket.read(buf.initialize_unfilled())
        });
        read.map_ok(|count| {
            budget.made_progress();
            buf.advance(count);
        })
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_io(cx, Side::Write, |mut socket| socket.write(buf))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // Unlike `writev`, this skips the kernel's file layer.
        self.poll_io(cx, Side::Write, |socket| {
            SockRef::from(socket).send_vectored(bufs)
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.socket.shutdown(Shutdown::Write))
    }
}
