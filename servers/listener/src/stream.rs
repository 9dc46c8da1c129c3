//! A client's socket, whatever it is wrapped in.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use crate::unreadable::HttpStream;

/// Ends an HTTP response that is never read. WebSockets have their pings.
pub(crate) const UNREAD_PATIENCE: Duration = Duration::from_secs(600);

pub(crate) enum Stream {
    Tcp(TcpStream),
    #[cfg(target_os = "linux")]
    Watched(crate::connection::Watched),
    Tls(Box<TlsStream<TcpStream>>),
    /// Another server's kind of socket, or a response's body.
    Wrapped(Box<dyn Duplex>),
}

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Stream {
    pub(crate) fn tcp(tcp: TcpStream) -> Self {
        tune(&tcp);
        Self::Tcp(tcp)
    }

    /// Takes the socket back from hyper, with the bytes that were read past the handshake.
    pub(crate) fn upgraded(upgraded: Upgraded) -> (Self, Bytes) {
        let foreign = match upgraded.downcast::<TokioIo<HttpStream>>() {
            Ok(parts) => {
                let http = parts.io.into_inner();
                return (
                    http.stream,
                    [&parts.read_buf, http.ahead.as_slice()].concat().into(),
                );
            }
            Err(foreign) => foreign,
        };
        match foreign.downcast::<TokioIo<TcpStream>>() {
            Ok(parts) => (Self::tcp(parts.io.into_inner()), parts.read_buf),
            Err(unknown) => (Self::Wrapped(Box::new(TokioIo::new(unknown))), Bytes::new()),
        }
    }

    /// Has the socket fail once what was written has gone unacknowledged for `patience`.
    pub(crate) fn give_up_after(&self, patience: Duration) {
        match self {
            Self::Tcp(tcp) => give_up_after(tcp, patience),
            Self::Tls(tls) => give_up_after(tls.get_ref().0, patience),
            _ => {}
        }
    }

    fn inner(self: Pin<&mut Self>) -> Pin<&mut dyn Duplex> {
        Pin::new(match self.get_mut() {
            Self::Tcp(tcp) => tcp,
            #[cfg(target_os = "linux")]
            Self::Watched(watched) => watched,
            Self::Tls(tls) => &mut **tls,
            Self::Wrapped(wrapped) => &mut **wrapped,
        })
    }
}

/// A socket that refuses an option still works, so failures are let pass.
pub(crate) fn tune(tcp: &TcpStream) {
    tcp.set_nodelay(true).unwrap_or_default();
    // Unsent data stays in the outbox, where it is shared, can be replaced by newer data, and can
    // be passed by control frames. The kernel would hold megabytes for each stalled reader.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(tcp)
        .set_tcp_notsent_lowat(256 * 1024)
        .unwrap_or_default();
    give_up_after(tcp, UNREAD_PATIENCE);
}

#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
fn give_up_after(tcp: &TcpStream, patience: Duration) {
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(tcp)
        .set_tcp_user_timeout(Some(patience))
        .unwrap_or_default();
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.inner().poll_read(cx, buf)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.inner().poll_write(cx, buf)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.inner().poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner().poll_shutdown(cx)
    }
}
