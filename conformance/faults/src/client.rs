//! Talks to a gateway as its backend and its clients do.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, ensure};
use futures_util::{SinkExt, StreamExt};
use jsonwebtoken::{EncodingKey, Header};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Bytes, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use crate::cluster::SIZE;

pub(crate) const API_KEY: &str = "the-api-key-of-the-fault-run";

/// The `Host` of every request.
pub(crate) const HOST: &str = "faults.example";

/// The close code of a connection that ended with no close frame.
pub(crate) const BROKEN: u16 = 1006;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) number: usize,
    address: SocketAddr,
    kills: Arc<AtomicU32>,
}

#[derive(Debug)]
pub(crate) struct Socket {
    pub(crate) node: Node,
    stream: WebSocketStream<TcpStream>,
    earlier_kills: u32,
    close_code: Option<u16>,
}

/// A socket to each node, kept from one use to the next.
#[derive(Debug, Default)]
pub(crate) struct KeptSockets(Mutex<[Option<Socket>; SIZE]>);

/// The error of a socket that has ended.
#[derive(Debug)]
struct Closed(u16);

impl Node {
    pub(crate) fn new(number: usize, address: SocketAddr) -> Self {
        Self {
            number,
            address,
            kills: Arc::default(),
        }
    }

    pub(crate) fn note_kill(&self) {
        self.kills.fetch_add(1, Ordering::Relaxed);
    }

    /// Fails with the cause unless the node is ready.
    pub(crate) async fn ready(&self) -> Result<()> {
        self.control("GET", "ready", "").await.map(drop)
    }

    /// Posts to the control API, and fails unless the answer is 200.
    pub(crate) async fn post(&self, route: &str, body: &Value) -> Result<()> {
        self.control("POST", route, &body.to_string())
            .await
            .map(drop)
    }

    /// Reads from the control API, and fails unless the answer is 200.
    pub(crate) async fn get(&self, route: &str) -> Result<Value> {
        Ok(serde_json::from_str(
            &self.control("GET", route, "").await?,
        )?)
    }

    pub(crate) async fn connect(&self, path: &str) -> Result<Socket> {
        let earlier_kills = self.kills.load(Ordering::Relaxed);
        let url = format!("ws://{HOST}{path}");
        let config = WebSocketConfig::default().read_buffer_size(4096);
        let (stream, _) = client_async_with_config(url, self.dial().await?, Some(config)).await?;
        Ok(Socket {
            node: self.clone(),
            stream,
            earlier_kills,
            close_code: None,
        })
    }

    async fn control(&self, method: &str, route: &str, body: &str) -> Result<String> {
        let request = format!(
            "{method} /_isogloss/{route} HTTP/1.1\r\nhost: {HOST}\r\nconnection: close\r\n\
             authorization: Bearer {API_KEY}\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        );
        let (mut tcp, mut reply) = (self.dial().await?, String::new());
        tcp.write_all(request.as_bytes()).await?;
        tcp.read_to_string(&mut reply).await?;
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
        let status = head.split(' ').nth(1).unwrap_or("no answer");
        ensure!(status == "200", "{status} {}", body.trim());
        Ok(body.into())
    }

    async fn dial(&self) -> Result<TcpStream> {
        let tcp = TcpStream::connect(self.address).await?;
        tcp.set_nodelay(true)?;
        Ok(tcp)
    }
}

impl Socket {
    pub(crate) async fn send(&mut self, message: impl Into<Message>) -> Result<()> {
        Ok(self.stream.send(message.into()).await?)
    }

    pub(crate) async fn receive(&mut self) -> Result<Bytes> {
        loop {
            if let Some(code) = self.close_code {
                return Err(Closed(code).into());
            }
            self.close_code = match self.stream.next().await {
                Some(Ok(Message::Ping(_) | Message::Pong(_))) => None,
                Some(Ok(Message::Close(Some(frame)))) => Some(frame.code.into()),
                Some(Ok(Message::Close(None)) | Err(_)) | None => Some(BROKEN),
                Some(Ok(message)) => return Ok(message.into_data()),
            };
        }
    }

    pub(crate) async fn receive_json(&mut self) -> Result<Value> {
        Ok(serde_json::from_slice(&self.receive().await?)?)
    }

    /// The code with which it has been seen to end.
    pub(crate) fn close_code(&self) -> Option<u16> {
        self.close_code
    }

    /// Whether the process at its other end has been killed.
    pub(crate) fn was_killed(&self) -> bool {
        self.node.kills.load(Ordering::Relaxed) != self.earlier_kills
    }
}

impl KeptSockets {
    pub(crate) async fn take(&self, node: &Node, path: &str) -> Result<Socket> {
        let kept = self.0.lock()[node.number].take();
        match kept {
            Some(socket) => Ok(socket),
            None => node.connect(path).await,
        }
    }

    pub(crate) fn keep(&self, socket: Socket) {
        let number = socket.node.number;
        self.0.lock()[number] = Some(socket);
    }
}

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "closed with {}", self.0)
    }
}

impl std::error::Error for Closed {}

/// A JWT with these claims, issued now.
pub(crate) fn token(secret: &str, mut claims: Value) -> Result<String> {
    let now = jiff::Timestamp::now().as_second();
    claims["iat"] = now.into();
    claims["exp"] = (now + 86_400).into();
    let key = EncodingKey::from_secret(secret.as_bytes())?;
    Ok(jsonwebtoken::encode(&Header::default(), &claims, &key)?)
}
