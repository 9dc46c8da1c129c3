//! Saying what is wrong with a request whose head cannot be taken.
//!
//! hyper answers such a request by itself, with no body, and has no hook for it. But whatever it
//! writes between two exchanges is such an answer, so that is held back, and a fuller one is sent.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http_body_util::BodyExt;
use isogloss_core::http::Body;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::Input;
use super::hang_up::HangUp;

/// The most that a request's line and headers may hold, as with a large proxy's buffers.
pub(crate) const MAX_HEAD_BYTES: usize = 64 * 1024;
pub(super) const MAX_HEADERS: usize = 256;

/// How much of the rest is thrown away, and for how long. Closing a socket with unread input
/// resets it, which could destroy the answer.
const DISCARD_BYTES: u64 = 16 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(2);

/// A socket while it speaks HTTP.
pub(super) struct HttpStream {
    pub(super) input: Input,
    exchanges: Exchanges,
    is_answer_owed: bool,
    hang_up: HangUp,
}

/// Tells a socket whether what is written to it answers a request that was taken.
#[derive(Clone, Default)]
pub(super) struct Exchanges(Arc<Mutex<Progress>>);

#[derive(Default)]
struct Progress {
    open: usize,
    /// Stays set after the last exchange's end, until hyper has written all that it buffered.
    is_answering: bool,
    /// hyper has begun to write something, and has not flushed it.
    is_writing: bool,
}

/// Lasts from a request until hyper has taken the last of its response.
pub(super) struct Exchange(Exchanges);

impl Exchanges {
    pub(super) fn begin(&self) -> Exchange {
        let mut progress = self.0.lock();
        progress.open += 1;
        progress.is_answering = true;
        Exchange(self.clone())
    }

    /// Whether hyper holds nothing back that it has tried to write.
    pub(super) fn is_flushed(&self) -> bool {
        !self.0.lock().is_writing
    }
}

impl Exchange {
    /// Gives the exchange to its response's body, which hyper drops when it is done with it.
    pub(super) fn ending_with(self, body: Body) -> Body {
        Body::new(body.map_err(move |error| {
            let _held = &self;
            error
        }))
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.0.0.lock().open -= 1;
    }
}

impl HttpStream {
    pub(super) fn new(input: Input, exchanges: Exchanges, hang_up: HangUp) -> Self {
        Self {
            input,
            exchanges,
            is_answer_owed: false,
            hang_up,
        }
    }

    /// Answers in hyper's place, if it gave up on a request with `error`. `head` is what it had read.
    pub(super) async fn explain(mut self, error: &hyper::Error, head: &[u8]) {
        if !self.is_answer_owed {
            return;
        }
        let (status, problem) = diagnose(error, head);
        let response = format!(
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-type: text/plain; charset=utf-8\r\n\
             content-length: {}\r\n\r\n{problem}",
            problem.len()
        );
        let farewell = async {
            self.input.stream.write_all(response.as_bytes()).await?;
            self.input.stream.shutdown().await?;
            tokio::io::copy(
                &mut self.input.stream.take(DISCARD_BYTES),
                &mut tokio::io::sink(),
            )
            .await
        };
        drop(tokio::time::timeout(DISCARD_TIME, farewell).await);
    }
}

fn diagnose(error: &hyper::Error, head: &[u8]) -> (StatusCode, String) {
    if !error.is_parse_too_large() {
        let problem = match head {
            _ if crate::proxy_protocol::starts(head) => {
                "a PROXY header is read only from a trusted proxy, and only if that is turned on"
                    .into()
            }
            _ => format!("the request is malformed: {error}"),
        };
        return (StatusCode::BAD_REQUEST, problem);
    }
    let lines = head.trim_ascii_start().split(|&byte| byte == b'\n');
    let headers = lines
        .skip(1)
        .take_while(|line| !line.trim_ascii().is_empty());
    let problem = match headers.count() > MAX_HEADERS {
        true => format!("a request may have {MAX_HEADERS} headers at most"),
        false => format!("a request's line and headers may hold {MAX_HEAD_BYTES} bytes at most"),
    };
    (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, problem)
}

impl AsyncRead for HttpStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.input.unread.is_empty() {
            let count = self.input.unread.len().min(buf.remaining());
            buf.put_slice(&self.input.unread.split_to(count));
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.input.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for HttpStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let is_answering = {
            let mut progress = self.exchanges.0.lock();
            progress.is_writing = true;
            progress.is_answering
        };
        if is_answering {
            return Pin::new(&mut self.input.stream).poll_write_vectored(cx, bufs);
        }
        self.is_answer_owed = true;
        Poll::Ready(Ok(bufs.iter().map(|buf| buf.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes the socket only once its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.input.stream).poll_flush(cx))?;
        let this = self.get_mut();
        if this.input.unread.is_empty() {
            this.input.unread = Bytes::from_iter(this.hang_up.look(&mut this.input.stream, cx));
        }
        let mut progress = this.exchanges.0.lock();
        progress.is_answering = progress.open > 0;
        progress.is_writing = false;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.is_answer_owed {
            true => Poll::Ready(Ok(())),
            false => Pin::new(&mut self.input.stream).poll_shutdown(cx),
        }
    }
}
