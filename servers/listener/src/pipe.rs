//! A stand-in for a socket, whose other end is a response's body. It holds no buffer while empty.

use std::convert::Infallible;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http_body::Frame;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const CAPACITY: usize = 64 * 1024;

/// The end that is written to. Reading it gives nothing, and ends when the [`Outlet`] is dropped.
pub(crate) struct Inlet {
    pipe: Arc<Mutex<Pipe>>,
    _held: Box<dyn Send>,
}

/// The body.
pub(crate) struct Outlet(Arc<Mutex<Pipe>>);

/// Wakers are woken and dropped outside the lock, since one may own the inlet.
#[derive(Default)]
struct Pipe {
    data: Vec<u8>,
    is_shut_down: bool,
    is_abandoned: bool,
    awaits_data: Option<Waker>,
    awaits_room: Option<Waker>,
    awaits_end: Option<Waker>,
}

/// `held` is dropped with the inlet. The outlet may outlast that, if no one reads it.
pub(crate) fn new(held: Box<dyn Send>) -> (Inlet, Outlet) {
    let pipe = Arc::default();
    let outlet = Outlet(Arc::clone(&pipe));
    (Inlet { pipe, _held: held }, outlet)
}

fn wake(waker: Option<Waker>) {
    waker.into_iter().for_each(Waker::wake);
}

impl Inlet {
    fn shut_down(&self) {
        let mut pipe = self.pipe.lock();
        pipe.is_shut_down = true;
        let reader = pipe.awaits_data.take();
        drop(pipe);
        wake(reader);
    }
}

impl AsyncRead for Inlet {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        _: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut pipe = self.pipe.lock();
        if pipe.is_abandoned {
            return Poll::Ready(Ok(()));
        }
        pipe.awaits_end = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl AsyncWrite for Inlet {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut pipe = self.pipe.lock();
        let held = pipe.data.len();
        if pipe.is_abandoned {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        } else if held == CAPACITY {
            pipe.awaits_room = Some(cx.waker().clone());
            return Poll::Pending;
        }
        for buf in bufs {
            let fitting = buf.len().min(CAPACITY - pipe.data.len());
            pipe.data.extend_from_slice(&buf[..fitting]);
        }
        let (taken, reader) = (pipe.data.len() - held, pipe.awaits_data.take());
        drop(pipe);
        wake(reader);
        Poll::Ready(Ok(taken))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.shut_down();
        Poll::Ready(Ok(()))
    }
}

impl Drop for Inlet {
    fn drop(&mut self) {
        self.shut_down();
        let mut pipe = self.pipe.lock();
        let wakers = (pipe.awaits_room.take(), pipe.awaits_end.take());
        drop((pipe, wakers));
    }
}

impl http_body::Body for Outlet {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let mut pipe = self.0.lock();
        if !pipe.data.is_empty() {
            let (data, writer) = (std::mem::take(&mut pipe.data), pipe.awaits_room.take());
            drop(pipe);
            wake(writer);
            Poll::Ready(Some(Ok(Frame::data(data.into()))))
        } else if pipe.is_shut_down {
            Poll::Ready(None)
        } else {
            pipe.awaits_data = Some(cx.waker().clone());
            Poll::Pending
        }
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        let mut pipe = self.0.lock();
        pipe.is_abandoned = true;
        let wakers = [pipe.awaits_room.take(), pipe.awaits_end.take()];
        drop(pipe);
        wakers.into_iter().for_each(wake);
    }
}
