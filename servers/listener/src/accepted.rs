//! Opening an event stream: on the socket itself where it is ours, and else as a response's body.

use std::time::SystemTime;

use isogloss_core::http::{Body, HeaderMap, Refusal, Request, Response};
use isogloss_core::transport::{Connection, Mount};
use tokio::io::AsyncWriteExt;

use crate::census::Seat;
use crate::stream::Stream;
use crate::{Listener, connection, pipe};

/// A stream that its dialect has accepted, and whose response has yet to begin.
pub(crate) struct Accepted {
    listener: Listener,
    connection: Connection,
    headers: HeaderMap,
    seat: Seat,
}

pub(crate) async fn accept(
    listener: &Listener,
    mount: &Mount,
    request: Request,
) -> Result<Box<Accepted>, Refusal> {
    let seat = listener.seat(mount, &request)?;
    let (connection, headers) = mount.accept(request).await?;
    Ok(Box::new(Accepted {
        listener: listener.clone(),
        connection,
        headers,
        seat,
    }))
}

impl Accepted {
    /// Answers on an HTTP/1 socket, which then costs no more than a WebSocket's. The body is not
    /// chunked, and ends with the connection, so every stream takes the same shared bytes.
    pub(crate) async fn take_over(self, mut stream: Stream) {
        let date = httpdate::fmt_http_date(SystemTime::now());
        let mut head =
            format!("HTTP/1.1 200 OK\r\nconnection: close\r\ndate: {date}\r\n").into_bytes();
        for (name, value) in &self.headers {
            head.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        head.extend(b"\r\n");
        // There are no pongs, so only a keepalive that is never acknowledged shows a dead client.
        stream.give_up_after(self.listener.longest_silence());
        let written = tokio::time::timeout(self.listener.0.header_timeout, stream.write_all(&head));
        if let Ok(Ok(())) = written.await {
            connection::start(self.listener, stream, &[], self.connection, self.seat);
        }
    }

    /// Answers over HTTP/2, or within another server.
    pub(crate) fn into_response(self, held: Box<dyn Send>) -> Response {
        let (inlet, outlet) = pipe::new(held);
        let stream = Stream::Wrapped(Box::new(inlet));
        connection::start(self.listener, stream, &[], self.connection, self.seat);
        let mut response = Response::new(Body::new(outlet));
        *response.headers_mut() = self.headers;
        response
    }
}
