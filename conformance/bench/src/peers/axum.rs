//! axum with a tokio broadcast channel for each topic. A connection has one subscription.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use axum::body::Bytes;
use axum::extract::ws::{Message, Utf8Bytes, WebSocket};
use axum::extract::{State, WebSocketUpgrade};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use futures_util::SinkExt;
use parking_lot::RwLock;
use tokio::sync::broadcast::{self, Receiver, Sender, error::TryRecvError};

use super::{Command, Published, UNKNOWN_METHOD};

type Channels = Arc<RwLock<HashMap<String, Sender<Utf8Bytes>>>>;

#[tokio::main]
pub(super) async fn serve(listener: std::net::TcpListener) -> Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap_or_default());
    let router = axum::Router::new()
        .route("/realtime/", get(upgrade))
        .route("/_isogloss/publish", post(publish))
        .with_state(Channels::default());
    Ok(axum::serve(listener, router).await?)
}

async fn publish(State(channels): State<Channels>, body: Bytes) -> Result<String, StatusCode> {
    let events: Vec<Published<'_>> =
        serde_json::from_slice(&body).or(Err(StatusCode::BAD_REQUEST))?;
    let channels = channels.read();
    for event in &events {
        let message = Utf8Bytes::from(event.message());
        for sender in event
            .channels()
            .iter()
            .filter_map(|name| channels.get(name))
        {
            sender.send(message.clone()).unwrap_or_default();
        }
    }
    Ok(format!(r#"{{"published":{}}}"#, events.len()))
}

async fn upgrade(State(channels): State<Channels>, upgrade: WebSocketUpgrade) -> Response {
    // The default read buffer is 128 KiB for each connection.
    let upgrade = upgrade
        .protocols(["io.cozy.websocket"])
        .read_buffer_size(1024);
    upgrade.on_upgrade(async move |socket| converse(socket, &channels).await.unwrap_or_default())
}

async fn converse(mut socket: WebSocket, channels: &Channels) -> Result<()> {
    let mut subscription: Option<Receiver<Utf8Bytes>> = None;
    loop {
        let incoming = match &mut subscription {
            None => socket.recv().await,
            Some(receiver) => tokio::select! {
                biased;
                first = receiver.recv() => {
                    forward(first?, receiver, &mut socket).await?;
                    continue;
                }
                incoming = socket.recv() => incoming,
            },
        };
        let Some(message) = incoming else {
            return Ok(());
        };
        let Message::Text(text) = message? else {
            continue;
        };
        match Command::parse(&text)? {
            Command::Auth => {}
            Command::Subscribe { channel } => subscription = Some(subscribe(channels, channel)),
            Command::Unknown => socket.send(UNKNOWN_METHOD.into()).await?,
        }
    }
}

/// Sends all that waits with one flush, not one for each message.
async fn forward(
    first: Utf8Bytes,
    receiver: &mut Receiver<Utf8Bytes>,
    socket: &mut WebSocket,
) -> Result<()> {
    socket.feed(Message::Text(first)).await?;
    loop {
        match receiver.try_recv() {
            Ok(text) => socket.feed(Message::Text(text)).await?,
            Err(TryRecvError::Empty) => return Ok(socket.flush().await?),
            Err(lagged) => bail!(lagged),
        }
    }
}

fn subscribe(channels: &Channels, name: String) -> Receiver<Utf8Bytes> {
    // A channel allocates all of its slots at once, so one for a single id gets few.
    let capacity = if name.contains('/') { 16 } else { 1024 };
    channels
        .write()
        .entry(name)
        .or_insert_with(|| broadcast::channel(capacity).0)
        .subscribe()
}
