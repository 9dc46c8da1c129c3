//! Drives a dialect without a socket. The [crate's example](crate) uses it.
//!
//! Sessions, timers and outboxes are the real ones. Under `#[tokio::test(start_paused = true)]`,
//! waiting for a message runs the clock on to the next deadline. A client that is not read from
//! stalls once 64 KiB wait for it.
//!
//! An event stream's client gets each run of lines that ends in an empty one as a text message,
//! and at the end the close frame that the reason has by default.

use std::future::poll_fn;
use std::net::Ipv4Addr;
use std::task::Poll;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, DuplexStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::coop::unconstrained;

use crate::frame::{self, Opcode};
use crate::http::{Body, Client, HeaderMap, HeaderValue, Refusal, Request, header};
use crate::transport::{Connection, Flushed, Mount, Outgoing};
use crate::{CloseFrame, CloseReason, Dialect, Hub, Message, Peer};

const PIPE_BYTES: usize = 64 * 1024;

/// A mounted dialect that clients can connect to.
#[derive(Debug, Clone)]
pub struct TestServer(Mount);

/// A client's end of a connection. Dropping it is a client that vanishes.
#[derive(Debug)]
pub struct TestClient {
    peer: Peer,
    response_headers: HeaderMap,
    commands: mpsc::Sender<Command>,
    pipe: DuplexStream,
    unparsed: Vec<u8>,
    close_frame: Option<CloseFrame>,
}

/// A message, or else a heartbeat.
type Command = (Option<Message>, oneshot::Sender<()>);

impl TestServer {
    /// Mounts `dialect` on `hub`.
    pub fn new(hub: &Hub, dialect: impl Dialect) -> Self {
        Self(Mount::new(hub, dialect))
    }

    /// Connects to a path and query, with no header but `Host: localhost`.
    pub async fn connect(&self, uri: &str) -> Result<TestClient, Refusal> {
        self.connect_with(request(uri, &[])).await
    }

    /// Connects with this request. Its path is not checked against the dialect's.
    pub async fn connect_with(&self, request: Request) -> Result<TestClient, Refusal> {
        let (connection, response_headers) = self.0.accept(request).await?;
        let (commands, inbox) = mpsc::channel(1);
        let (pipe, socket) = tokio::io::duplex(PIPE_BYTES);
        let peer = connection.peer().clone();
        let writer = tokio::spawn(unconstrained(write(connection.outgoing(), socket)));
        tokio::spawn(async move {
            let connection = drive(connection, inbox).await;
            drop((writer.await, connection));
        });
        Ok(TestClient {
            peer,
            response_headers,
            commands,
            pipe,
            unparsed: Vec::new(),
            close_frame: None,
        })
    }
}

/// A `GET` from 127.0.0.1 with these headers, and `Host: localhost` unless they name another.
///
/// # Panics
///
/// If the URI or a header is malformed.
pub fn request(uri: &str, headers: &[(&str, &str)]) -> Request {
    let start = http::Request::get(uri).extension(Client::new(Ipv4Addr::LOCALHOST.into()));
    let builder = headers.iter().fold(start, |builder, &(name, value)| {
        builder.header(name, value.as_bytes())
    });
    let mut request = builder
        .body(Body::default())
        .expect("a well-formed request");
    let host = request.headers_mut().entry(header::HOST);
    host.or_insert(HeaderValue::from_static("localhost"));
    request
}

impl TestClient {
    /// Sends a message, and waits until the session has handled it or the connection has ended.
    pub async fn send(&mut self, message: impl Into<Message>) {
        let message = message.into();
        if message.as_bytes().len() > self.peer.max_message_bytes() {
            self.peer.close(CloseReason::TooLarge);
        } else {
            self.command(Some(message)).await;
        }
    }

    /// Has the session's [`heartbeat`](crate::Session::heartbeat) called, as a listener would.
    pub async fn heartbeat(&mut self) {
        self.command(None).await;
    }

    /// The next message, or the close frame once all messages have been read.
    ///
    /// # Panics
    ///
    /// If the connection ends without a close frame, as it does when the session panics.
    pub async fn recv(&mut self) -> Result<Message, CloseFrame> {
        loop {
            if let Some(message) = self.parse() {
                return Ok(message);
            }
            if let Some(close_frame) = &self.close_frame {
                return Err(close_frame.clone());
            }
            let read = self.pipe.read_buf(&mut self.unparsed).await;
            if matches!(read, Ok(0))
                && self.peer.mount().is_event_stream()
                && let Some(reason) = self.peer.close_reason()
            {
                return Err(reason.into());
            }
            assert!(
                matches!(read, Ok(1..)),
                "the connection ended without a close frame"
            );
        }
    }

    /// The next message, as text.
    ///
    /// # Panics
    ///
    /// If anything else comes.
    pub async fn text(&mut self) -> String {
        match self.recv().await {
            Ok(Message::Text(text)) => text,
            other => panic!("expected text, got {other:?}"),
        }
    }

    /// The next message, as JSON.
    ///
    /// # Panics
    ///
    /// If anything else comes.
    pub async fn json<T: DeserializeOwned>(&mut self) -> T {
        let text = self.text().await;
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error} in {text}"))
    }

    /// The close frame.
    ///
    /// # Panics
    ///
    /// If a message comes first.
    pub async fn closed(&mut self) -> CloseFrame {
        self.recv().await.expect_err("expected a close frame")
    }

    /// All messages that have been queued so far, without waiting for more.
    pub async fn pending(&mut self) -> Vec<Message> {
        loop {
            tokio::task::yield_now().await;
            let is_last = self.peer.queued_bytes() == 0;
            while let Ok(Ok(1..)) = self.read_now().await {}
            if is_last {
                return std::iter::from_fn(|| self.parse()).collect();
            }
        }
    }

    /// The server's handle on this connection.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// The headers that the dialect added to the response.
    pub fn response_headers(&self) -> &HeaderMap {
        &self.response_headers
    }

    async fn command(&mut self, message: Option<Message>) {
        let (done, handled) = oneshot::channel();
        if self.commands.send((message, done)).await.is_ok() {
            handled.await.unwrap_or_default();
        }
    }

    async fn read_now(&mut self) -> Result<std::io::Result<usize>, ()> {
        let mut read = std::pin::pin!(unconstrained(self.pipe.read_buf(&mut self.unparsed)));
        poll_fn(|cx| match read.as_mut().poll(cx) {
            Poll::Ready(read) => Poll::Ready(Ok(read)),
            Poll::Pending => Poll::Ready(Err(())),
        })
        .await
    }

    fn parse(&mut self) -> Option<Message> {
        if self.peer.mount().is_event_stream() {
            let end = self.unparsed.windows(2).position(|pair| pair == b"\n\n")? + 2;
            let lines = self.unparsed.drain(..end);
            return Some(Message::from_parts(Opcode::Text, lines.as_slice()));
        }
        let (opcode, payload, rest) = frame::split(&self.unparsed)?;
        if let (Opcode::Close, Some((code, text))) = (opcode, payload.split_first_chunk()) {
            let text = String::from_utf8_lossy(text).into_owned();
            self.close_frame = Some(CloseFrame::new(u16::from_be_bytes(*code), text));
            return None;
        }
        let message = Message::from_parts(opcode, payload);
        self.unparsed.drain(..self.unparsed.len() - rest.len());
        Some(message)
    }
}

async fn write(outgoing: Outgoing, mut socket: DuplexStream) {
    poll_fn(|cx| match outgoing.flush(cx, &mut socket) {
        (Flushed::Finished, _) => Poll::Ready(()),
        _ => Poll::Pending,
    })
    .await;
}

async fn drive(mut connection: Connection, mut inbox: mpsc::Receiver<Command>) -> Connection {
    let reason = loop {
        let was_rung = connection.peer().is_rung();
        let deadline = connection.deadline();
        let wait = deadline.map_or(Duration::ZERO, |at| at - tokio::time::Instant::now());
        let peer = connection.peer().clone();
        let has_moved = || {
            let is_earlier = |due| deadline.is_none_or(|at| due < at);
            peer.review_due().is_some_and(is_earlier) || peer.is_rung() && !was_rung
        };
        let closed_or_moved = poll_fn(|cx| match peer.poll_closed(cx) {
            Poll::Pending if !has_moved() => Poll::Pending,
            closed => Poll::Ready(closed),
        });
        tokio::select! {
            biased;
            closed = closed_or_moved => if let Poll::Ready(reason) = closed { break reason },
            () = tokio::time::sleep(wait), if deadline.is_some() => connection.tick().await,
            command = inbox.recv() => {
                let Some((message, done)) = command else { break CloseReason::PeerClosed };
                match message {
                    Some(message) => connection.receive(message).await,
                    None => connection.heartbeat(),
                }
                done.send(()).unwrap_or_default();
            }
        }
    };
    connection.finish(reason, None);
    connection
}
