//! Readiness for plain sockets, from an epoll instance of our own that tokio watches.
//!
//! Tokio spends nearly 400 bytes on each socket that it watches, a quarter of an idle connection.
//! This spends 40.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use mio::net::TcpStream;
use mio::{Events, Interest, Token};
use parking_lot::Mutex;
use slab::Slab;
use socket2::SockRef;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;

const EVENTS_PER_POLL: usize = 256;

/// Up to this much, joining the pieces of a write costs less than having the kernel gather them.
const JOINED_BYTES: usize = 2048;

pub(super) struct Reactor {
    registry: mio::Registry,
    sockets: Mutex<Slab<Waiters>>,
}

/// A socket that a [`Reactor`] watches. Closing it takes it off the epoll instance.
pub(super) struct Watched {
    socket: TcpStream,
    key: u32,
    reactor: Arc<Reactor>,
}

/// Each array has the reading side first.
#[derive(Default)]
struct Waiters {
    wakers: [Option<Waker>; 2],
    /// An edge has come since the last call that found the socket empty, or full.
    is_ready: [bool; 2],
    /// No edge follows the one that told of the end.
    has_ended: bool,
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

    pub(super) fn watch(self: &Arc<Self>, socket: std::net::TcpStream) -> io::Result<Watched> {
        let mut watched = Watched {
            socket: TcpStream::from_std(socket),
            key: self.sockets.lock().insert(Waiters::default()) as u32,
            reactor: Arc::clone(self),
        };
        let both = Interest::READABLE | Interest::WRITABLE;
        self.registry
            .register(&mut watched.socket, Token(watched.key as usize), both)?;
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
            waiters.has_ended |= event.is_read_closed() || event.is_error();
            let sides = [
                event.is_readable() || waiters.has_ended,
                event.is_writable() || event.is_write_closed() || event.is_error(),
            ];
            for side in (0..2).filter(|&side| sides[side]) {
                waiters.is_ready[side] = true;
                woken.extend(waiters.wakers[side].take());
            }
        }
    }
}

impl Watched {
    /// Uses up an edge, or waits for one.
    fn poll_edge(&self, cx: &mut Context<'_>, side: Side) -> Poll<()> {
        let waiters = &mut self.reactor.sockets.lock()[self.key as usize];
        if std::mem::take(&mut waiters.is_ready[side as usize]) {
            return Poll::Ready(());
        }
        waiters.wakers[side as usize] = Some(cx.waker().clone());
        Poll::Pending
    }

    /// A read that leaves room in its buffer has emptied the socket, so no call has to find that out.
    fn note_read(&self, may_be_more: bool) {
        let waiters = &mut self.reactor.sockets.lock()[self.key as usize];
        waiters.is_ready[Side::Read as usize] |= may_be_more || waiters.has_ended;
    }

    fn poll_send(
        &self,
        cx: &mut Context<'_>,
        mut call: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            match call(&self.socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                done => return Poll::Ready(done),
            }
            ready!(self.poll_edge(cx, Side::Write));
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        // Outside the lock, since a waker may own another socket.
        let waiters = self.reactor.sockets.lock().remove(self.key as usize);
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
        let budget = ready!(coop::poll_proceed(cx));
        loop {
            ready!(self.poll_edge(cx, Side::Read));
            let read = (&self.socket).read(buf.initialize_unfilled());
            if !matches!(&read, Err(error) if error.kind() == ErrorKind::WouldBlock) {
                budget.made_progress();
                buf.advance(*read.as_ref().unwrap_or(&0));
                self.note_read(!matches!(read, Ok(1..)) || buf.remaining() == 0);
                return Poll::Ready(read.map(drop));
            }
        }
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(cx, |mut socket| socket.write(buf))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len: usize = bufs.iter().map(|buf| buf.len()).sum();
        let mut joined = [0; JOINED_BYTES];
        if let Some(mut room) = joined.get_mut(..len) {
            let len = room.write_vectored(bufs)?;
            return self.poll_write(cx, &joined[..len]);
        }
        // Unlike `writev`, this skips the kernel's file layer.
        self.poll_send(cx, |socket| SockRef::from(socket).send_vectored(bufs))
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
