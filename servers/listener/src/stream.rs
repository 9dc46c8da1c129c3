//! A client's socket, whatever it is wrapped in.

use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::server::TlsStream;

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 64 * 1024]);
}

/// Unsent data stays in the outbox, where it is shared, can be replaced by newer data, and can be
/// passed by control frames. The kernel would hold megabytes for each stalled reader.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 256 * 1024;

/// Ends an HTTP response that is never read. WebSockets have their pings.
pub(crate) const UNREAD_PATIENCE: Duration = Duration::from_secs(600);

/// Enough to read a handshake and answer it. Later calls are tokio's, which sees to fairness.
const FRESH_CALLS: u8 = 2;

pub(crate) enum Stream {
    /// Tokio does not watch it yet, and never will if its handshake needs no waiting.
    Fresh {
        socket: std::net::TcpStream,
        calls_left: u8,
    },
    Tcp(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
    /// Another server's kind of socket, or a response's body.
    Wrapped(Box<dyn Duplex>),
}

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Stream {
    /// `socket` must not block.
    pub(crate) fn fresh(socket: std::net::TcpStream) -> Self {
        let calls_left = FRESH_CALLS;
        Self::Fresh { socket, calls_left }
    }

    /// Takes the socket from another server, with the bytes that were read past the handshake.
    pub(crate) fn upgraded(upgraded: Upgraded) -> (Self, Bytes) {
        match upgraded.downcast::<TokioIo<TcpStream>>() {
            Ok(parts) => {
                let tcp = parts.io.into_inner();
                tune(&tcp);
                (Self::Tcp(tcp), parts.read_buf)
            }
            Err(unknown) => (Self::Wrapped(Box::new(TokioIo::new(unknown))), Bytes::new()),
        }
    }

    /// Has the socket fail once what was written has gone unacknowledged for `patience`.
    pub(crate) fn give_up_after(&self, patience: Duration) {
        match self {
            Self::Fresh { socket, .. } => give_up_after(&socket.into(), patience),
            Self::Tcp(tcp) => give_up_after(&tcp.into(), patience),
            Self::Tls(tls) => give_up_after(&tls.get_ref().0.into(), patience),
            Self::Wrapped(_) => {}
        }
    }

    pub(crate) fn boxed(self) -> Box<dyn Duplex> {
        match self {
            Self::Fresh { .. } => Box::new(self),
            Self::Tcp(tcp) => Box::new(tcp),
            Self::Tls(tls) => tls,
            Self::Wrapped(wrapped) => wrapped,
        }
    }

    /// The result of `call` on a fresh socket, unless it would have to wait.
    fn at_once(
        &mut self,
        call: impl FnOnce(&mut std::net::TcpStream) -> io::Result<usize>,
    ) -> io::Result<Option<usize>> {
        let Self::Fresh {
            socket,
            calls_left: calls_left @ 1..,
        } = self
        else {
            return Ok(None);
        };
        *calls_left -= 1;
        match call(socket) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            done => done.map(Some),
        }
    }

    fn watched(&mut self) -> io::Result<Pin<&mut dyn Duplex>> {
        Ok(Pin::new(match self {
            Self::Fresh { .. } => {
                let closed = Self::Wrapped(Box::new(tokio::io::empty()));
                if let Self::Fresh { socket, .. } = std::mem::replace(self, closed) {
                    *self = Self::Tcp(TcpStream::from_std(socket)?);
                }
                return self.watched();
            }
            Self::Tcp(tcp) => tcp,
            Self::Tls(tls) => &mut **tls,
            Self::Wrapped(wrapped) => &mut **wrapped,
        }))
    }
}

/// Has `read` fill the thread's buffer once, for `take`. Tells whether the client is still sending.
pub(crate) fn poll_input(
    read: impl FnOnce(&mut ReadBuf<'_>) -> Poll<io::Result<()>>,
    take: impl FnOnce(&[u8]),
) -> Poll<bool> {
    READ_BUFFER.with_borrow_mut(|space| {
        let mut buf = ReadBuf::new(space);
        let is_sending = ready!(read(&mut buf)).is_ok() && !buf.filled().is_empty();
        take(buf.filled());
        Poll::Ready(is_sending)
    })
}

/// A socket that refuses an option still works, so failures are let pass.
pub(crate) fn tune<'a>(socket: impl Into<SockRef<'a>>) {
    let socket = socket.into();
    socket.set_tcp_nodelay(true).unwrap_or_default();
    #[cfg(target_os = "linux")]
    (socket.set_tcp_notsent_lowat(UNSENT_BYTES)).unwrap_or_default();
    give_up_after(&socket, UNREAD_PATIENCE);
}

/// Whether the sockets that it accepts are [tuned](tune) already, as Linux does for one that is.
#[cfg(target_os = "linux")]
pub(crate) fn passes_tuning_on(listener: &TcpListener) -> bool {
    SockRef::from(listener).tcp_notsent_lowat().ok() == Some(UNSENT_BYTES)
        && SockRef::from(listener).tcp_nodelay().unwrap_or(false)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn passes_tuning_on(_: &TcpListener) -> bool {
    false
}

#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
fn give_up_after(socket: &SockRef<'_>, patience: Duration) {
    #[cfg(target_os = "linux")]
    (socket.set_tcp_user_timeout(Some(patience))).unwrap_or_default();
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(len) = self.at_once(|socket| socket.read(buf.initialize_unfilled()))? {
            buf.advance(len);
            return Poll::Ready(Ok(()));
        }
        self.watched()?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self.at_once(|socket| socket.write(buf))? {
            Some(len) => Poll::Ready(Ok(len)),
            None => self.watched()?.poll_write(cx, buf),
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.watched()?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watched()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watched()?.poll_shutdown(cx)
    }
}
