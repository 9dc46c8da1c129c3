//! Bodies of requests and responses.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};

use crate::BoxError;

/// A stream of bytes.
// The lock is never contended. It makes a request `Sync`, so that one can be borrowed across awaits.
#[derive(Default)]
pub struct Body(Mutex<UnsyncBoxBody<Bytes, BoxError>>);

/// Why a body could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    /// It is longer than the reader allows.
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    /// Nothing came for 30 seconds.
    #[error("the body stalled")]
    Stalled,
    /// The connection failed.
    #[error("the body broke off: {0}")]
    Broken(BoxError),
}

const STALL_TIMEOUT: Duration = Duration::from_secs(30);

const READ_BYTES: usize = 64 * 1024;

struct Reading<R> {
    reader: Pin<Box<R>>,
    buffer: Vec<u8>,
}

impl Body {
    /// Wraps any [`http_body::Body`].
    pub fn new<B>(body: B) -> Self
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        Self(Mutex::new(body.map_err(Into::into).boxed_unsync()))
    }

    /// What `reader` has yet to give, such as a file. It is read no faster than the body is.
    pub fn from_reader(reader: impl AsyncRead + Send + 'static) -> Self {
        let (reader, buffer) = (Box::pin(reader), vec![0; READ_BYTES]);
        Self::new(Reading { reader, buffer })
    }

    /// The next piece, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        while !self.is_end_stream() {
            let frame = tokio::time::timeout(STALL_TIMEOUT, self.frame()).await;
            let Some(frame) = frame.map_err(|_| BodyError::Stalled)? else {
                return Ok(None);
            };
            if let Ok(data) = frame.map_err(BodyError::Broken)?.into_data() {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    /// The whole body, if it is no longer than `limit`.
    pub async fn read(&mut self, limit: usize) -> Result<Vec<u8>, BodyError> {
        let announced = usize::try_from(self.size_hint().lower()).unwrap_or(usize::MAX);
        if announced > limit {
            return Err(BodyError::TooLarge(limit));
        }
        // An announced length costs the sender nothing, so little is reserved on its word.
        let mut whole = Vec::with_capacity(announced.min(256 * 1024));
        while let Some(piece) = self.next().await? {
            if piece.len() > limit - whole.len() {
                return Err(BodyError::TooLarge(limit));
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole)
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Pin::new(self.get_mut().0.get_mut()).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.0.lock().is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().size_hint()
    }
}

impl<R: AsyncRead> http_body::Body for Reading<R> {
    type Data = Bytes;
    type Error = std::io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<std::io::Result<Frame<Bytes>>>> {
        let Self { reader, buffer } = self.get_mut();
        let mut buffer = ReadBuf::new(buffer);
        ready!(reader.as_mut().poll_read(cx, &mut buffer))?;
        let piece = Bytes::copy_from_slice(buffer.filled());
        Poll::Ready((!piece.is_empty()).then(|| Ok(Frame::data(piece))))
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::new(Full::new(bytes))
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Bytes::from(bytes).into()
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl From<&'static str> for Body {
    fn from(text: &'static str) -> Self {
        Bytes::from(text).into()
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}
