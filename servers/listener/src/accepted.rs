//! Opening a WebSocket or an event stream: on the socket itself where it is ours, and else through
//! the response.

use hyper::upgrade::OnUpgrade;
use isogloss_core::http::{
    Body, HeaderMap, HeaderValue, Refusal, Request, Response, StatusCode, header,
};
use isogloss_core::transport::{Connection, Mount};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use crate::census::Seat;
use crate::stream::Stream;
use crate::{Listener, connection, http1, pipe};

/// A connection that its dialect has accepted, and whose response has yet to begin.
pub(crate) struct Accepted {
    listener: Listener,
    connection: Connection,
    pub(crate) headers: HeaderMap,
    /// How another server gives up a WebSocket's socket.
    pub(crate) on_upgrade: Option<OnUpgrade>,
    seat: Seat,
}

impl Accepted {
    pub(crate) async fn ask(
        listener: &Listener,
        mount: &Mount,
        request: Request,
        is_compressed: bool,
    ) -> Result<Box<Self>, Refusal> {
        let seat = listener.seat(mount, &request)?;
        let (connection, headers) = match is_compressed {
            true => mount.accept_compressed(request).await?,
            false => mount.accept(request).await?,
        };
        Ok(Box::new(Self {
            listener: listener.clone(),
            connection,
            headers,
            on_upgrade: None,
            seat,
        }))
    }

    /// Answers on an HTTP/1 socket, from which `early_bytes` were read past the request. A stream's
    /// body is not chunked, and ends with the connection, so all take the same shared bytes.
    pub(crate) async fn take_over(mut self: Box<Self>, mut stream: Stream, mut early_bytes: &[u8]) {
        let mut status = StatusCode::SWITCHING_PROTOCOLS;
        if self.connection.is_event_stream() {
            (status, early_bytes) = (StatusCode::OK, &[]);
            let close = HeaderValue::from_static("close");
            self.headers.insert(header::CONNECTION, close);
            // There are no pongs, so only a keepalive that is never acknowledged shows a dead client.
            stream.give_up_after(self.listener.longest_silence());
        }
        let mut head = http1::head(status, &self.headers);
        head.extend(b"\r\n");
        let written = timeout(self.listener.0.header_timeout, stream.write_all(&head));
        if let Ok(Ok(())) = written.await {
            self.start(stream, early_bytes);
        }
    }

    /// Answers over HTTP/2, or within another server. An event stream keeps `held` while it lasts.
    pub(crate) fn into_response(mut self: Box<Self>, held: Box<dyn Send>) -> Response {
        let mut response = Response::new(Body::default());
        *response.headers_mut() = std::mem::take(&mut self.headers);
        if let Some(on_upgrade) = self.on_upgrade.take() {
            *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
            tokio::spawn(async move {
                if let Ok(Ok(upgraded)) = timeout(self.listener.0.header_timeout, on_upgrade).await
                {
                    let (stream, early_bytes) = Stream::upgraded(upgraded);
                    self.start(stream, &early_bytes);
                }
            });
        } else {
            let (inlet, outlet) = pipe::new(held);
            self.start(Stream::Wrapped(Box::new(inlet)), &[]);
            *response.body_mut() = Body::new(outlet);
        }
        response
    }

    fn start(self, stream: Stream, early_bytes: &[u8]) {
        connection::start(
            self.listener,
            stream,
            early_bytes,
            self.connection,
            self.seat,
        );
    }
}
