//! A file's content on its way to a client.

use std::io;

use futures_util::stream;
use http_body::Frame;
use http_body_util::StreamBody;
use isogloss_core::Bytes;
use isogloss_core::http::Body;
use tokio::io::{AsyncRead, AsyncReadExt};

const CHUNK_BYTES: usize = 128 * 1024;

/// A stream of a file's bytes, which is read no faster than the client takes them.
#[derive(Debug)]
pub struct Download(pub(crate) Body);

impl Download {
    /// The bytes that `reader` has yet to give.
    pub fn from_reader(reader: impl AsyncRead + Send + 'static) -> Self {
        let chunks = stream::try_unfold(Box::pin(reader), |mut reader| async move {
            let mut chunk = Vec::with_capacity(CHUNK_BYTES);
            let read = reader.read_buf(&mut chunk).await?;
            io::Result::Ok((read > 0).then(|| (Frame::data(Bytes::from(chunk)), reader)))
        });
        Self(Body::new(StreamBody::new(chunks)))
    }
}

impl From<Body> for Download {
    fn from(body: Body) -> Self {
        Self(body)
    }
}
