//! HTTP requests, and the opening handshake.

use std::{error::Error, fmt};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::{Buf, Bytes, BytesMut};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use sha1::{Digest, Sha1};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Endpoint, Network, Socket, Stream};
use crate::{
    check::{Verdict, ensure, equal, failure},
    context::random,
};

type BoxError = Box<dyn Error + Send + Sync>;

const LARGEST_HEAD: usize = 64 << 10;
const LARGEST_BODY: usize = 16 << 20;

#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) method: &'static str,
    pub(crate) target: String,
    pub(crate) headers: Vec<(String, String)>,
    /// In a handshake, what follows the head without waiting for the response.
    pub(crate) body: Vec<u8>,
    /// The Ed25519 seed of a TLS client certificate.
    pub(crate) identity: Option<[u8; 32]>,
    /// A handshake is written in pieces of this many bytes.
    pub(crate) piece: usize,
}

impl Request {
    pub(crate) fn new(method: &'static str, target: impl Into<String>) -> Self {
        let (target, headers, body) = (target.into(), Vec::new(), Vec::new());
        Self {
            method,
            target,
            headers,
            body,
            identity: None,
            piece: usize::MAX,
        }
    }

    pub(crate) fn upgrade(target: impl Into<String>) -> Self {
        Self::new("GET", target)
            .header("Upgrade", "websocket")
            .header("Connection", "Upgrade")
            .header("Sec-WebSocket-Key", BASE64_STANDARD.encode(random::<16>()))
            .header("Sec-WebSocket-Version", "13")
    }

    /// Sets a header, in place of any of that name.
    pub(crate) fn header(self, name: &str, value: impl Into<String>) -> Self {
        let mut request = self.without(name);
        request.headers.push((name.to_owned(), value.into()));
        request
    }

    pub(crate) fn without(mut self, name: &str) -> Self {
        self.headers
            .retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self
    }

    pub(crate) fn bearer(self, token: &str) -> Self {
        self.header("Authorization", format!("Bearer {token}"))
    }

    pub(crate) fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }

    pub(crate) fn json(self, body: &Value) -> Self {
        self.header("Content-Type", "application/json")
            .body(body.to_string())
    }

    pub(super) fn addressed(mut self, to: &Endpoint) -> Self {
        if find(&self.headers, "Host").is_none() {
            self.headers
                .insert(0, ("Host".to_owned(), to.authority().to_owned()));
        }
        self
    }
}

#[derive(Clone)]
pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) headers: Vec<(String, String)>,
    /// Not read for a refused handshake.
    pub(crate) body: Bytes,
}

impl Response {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        find(&self.headers, name)
    }

    pub(crate) fn expect_status(&self, status: u16) -> Verdict {
        ensure(self.status == status, format_args!("status {status}"), self)
    }

    /// Expects a status from 400 to 499.
    pub(crate) fn expect_client_error(&self) -> Verdict {
        ensure(
            (400..500).contains(&self.status),
            "a status from 400 to 499",
            self,
        )
    }

    pub(crate) fn expect_header(&self, name: &str, value: &str) -> Verdict {
        equal(name, Some(value), self.header(name))
    }

    /// Expects a header whose value has `part` in it, in any case.
    pub(crate) fn expect_header_with(&self, name: &str, part: &str) -> Verdict {
        let value = self.header(name).unwrap_or_default().to_ascii_lowercase();
        ensure(
            value.contains(&part.to_ascii_lowercase()),
            format_args!("`{part}` in {name}"),
            self,
        )
    }

    pub(crate) fn json(&self) -> Verdict<Value> {
        serde_json::from_slice(&self.body).map_err(|_| failure("a JSON body", self))
    }
}

impl Network {
    pub(crate) async fn http(&self, to: &Endpoint, request: Request) -> Verdict<Response> {
        const EXPECTED: &str = "an HTTP response";
        let (label, request) = (self.transcript.next_label(), request.addressed(to));
        self.transcript.note(format_args!("{label} > {request}"));
        let stream = self.dial(to, request.identity).await?;
        let response = self.in_time(EXPECTED, exchange(stream, request)).await?;
        let response = response.map_err(|error| failure(EXPECTED, error))?;
        self.transcript.note(format_args!("{label} < {response}"));
        Ok(response)
    }

    pub(crate) async fn connect(&self, to: &Endpoint, request: Request) -> Verdict<Socket> {
        self.upgrade(to, request)
            .await?
            .map_err(|response| failure("status 101", response))
    }

    /// The status that a handshake gets, which is not judged.
    pub(crate) async fn status_of(&self, to: &Endpoint, request: Request) -> Verdict<u16> {
        const EXPECTED: &str = "a response to a handshake";
        let (request, mut stream) = (request.addressed(to), self.dial(to, None).await?);
        let answer = self.in_time(EXPECTED, handshake(&mut stream, &request));
        let (response, _) = answer.await?.map_err(|error| failure(EXPECTED, error))?;
        Ok(response.status)
    }

    /// A socket, or the response that refused it. An upgrade is checked as a client must.
    pub(crate) async fn upgrade(
        &self,
        to: &Endpoint,
        request: Request,
    ) -> Verdict<Result<Socket, Response>> {
        const EXPECTED: &str = "a response to the handshake";
        let (label, request) = (self.transcript.next_label(), request.addressed(to));
        self.transcript.note(format_args!("{label} > {request}"));
        let mut stream = self.dial(to, request.identity).await?;
        let answer = self
            .in_time(EXPECTED, handshake(&mut stream, &request))
            .await?;
        let (response, rest) = answer.map_err(|error| failure(EXPECTED, error))?;
        self.transcript.note(format_args!("{label} < {response}"));
        if response.status != 101 {
            return Ok(Err(response));
        }
        let key = find(&request.headers, "Sec-WebSocket-Key").unwrap_or_default();
        let accept = Sha1::digest(format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11"));
        response.expect_header("Sec-WebSocket-Accept", &BASE64_STANDARD.encode(accept))?;
        response.expect_header_with("Upgrade", "websocket")?;
        response.expect_header_with("Connection", "upgrade")?;
        Ok(Ok(Socket::new(stream, rest, response, label, self)))
    }
}

async fn exchange(stream: Box<dyn Stream>, request: Request) -> Result<Response, BoxError> {
    let (response, body) = begin(stream, request).await?;
    let body = Limited::new(body, LARGEST_BODY).collect().await?.to_bytes();
    Ok(Response { body, ..response })
}

/// The response's head, and its body still unread.
pub(super) async fn begin(
    stream: Box<dyn Stream>,
    request: Request,
) -> Result<(Response, Incoming), BoxError> {
    let mut head = http::Request::builder()
        .method(request.method)
        .uri(request.target);
    for (name, value) in request.headers {
        head = head.header(name, value);
    }
    let request = head.body(Full::new(Bytes::from(request.body)))?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    let headers = head
        .headers
        .iter()
        .map(|(name, value)| header(name.as_str(), value.as_bytes()));
    let response = Response {
        status: head.status.as_u16(),
        headers: headers.collect(),
        body: Bytes::new(),
    };
    Ok((response, body))
}

/// The response's head, and whatever was read beyond it.
async fn handshake(
    stream: &mut Box<dyn Stream>,
    request: &Request,
) -> Result<(Response, BytesMut), BoxError> {
    let mut head = format!("{} {} HTTP/1.1\r\n", request.method, request.target);
    for (name, value) in &request.headers {
        head += &format!("{name}: {value}\r\n");
    }
    for piece in [head.as_bytes(), b"\r\n", &request.body]
        .concat()
        .chunks(request.piece)
    {
        stream.write_all(piece).await?;
        stream.flush().await?;
        tokio::task::yield_now().await;
    }
    let mut buffer = BytesMut::with_capacity(4096);
    while buffer.len() < LARGEST_HEAD {
        if stream.read_buf(&mut buffer).await? == 0 {
            return Err("the connection was closed".into());
        }
        let mut headers = [httparse::EMPTY_HEADER; 128];
        let mut parsed = httparse::Response::new(&mut headers);
        if let httparse::Status::Complete(length) = parsed.parse(&buffer)? {
            let headers = parsed
                .headers
                .iter()
                .map(|it| header(it.name, it.value))
                .collect();
            let response = Response {
                status: parsed.code.unwrap_or(0),
                headers,
                body: Bytes::new(),
            };
            buffer.advance(length);
            return Ok((response, buffer));
        }
    }
    Err("a head of more than 64 KiB".into())
}

fn header(name: &str, value: &[u8]) -> (String, String) {
    (name.to_owned(), String::from_utf8_lossy(value).into_owned())
}

fn find<'a>(headers: &'a [(String, String)], name: &str) -> Option<&'a str> {
    let found = headers
        .iter()
        .find(|(other, _)| other.eq_ignore_ascii_case(name));
    found.map(|(_, value)| value.as_str())
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.target)?;
        show(f, &self.headers, &self.body)
    }
}

impl fmt::Display for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "status {}", self.status)?;
        show(f, &self.headers, &self.body)
    }
}

fn show(f: &mut fmt::Formatter<'_>, headers: &[(String, String)], body: &[u8]) -> fmt::Result {
    for (name, value) in headers {
        write!(f, " | {name}: {value}")?;
    }
    match str::from_utf8(body) {
        Ok("") => Ok(()),
        Ok(text) => write!(f, " | {text}"),
        Err(_) => write!(f, " | {}", super::frame::Hex(body)),
    }
}
