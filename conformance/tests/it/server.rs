//! Someone else's Mosaic server: it checks a key, and passes on every event.

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::broadcast,
};
use tokio_tungstenite::tungstenite::{
    Message,
    handshake::server::{Request, Response},
};

pub(crate) const KEY: &str = "a-key-that-no-report-shows";

pub(crate) fn description() -> String {
    format!("mosaic.users = [{{ id = 1, name = \"alice\", api_key = \"{KEY}\" }}]\n")
}

#[derive(Clone)]
pub(crate) struct Server {
    pub(crate) url: String,
    frames: broadcast::Sender<String>,
}

impl Server {
    pub(crate) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("ws://{}", listener.local_addr().unwrap());
        let server = Self {
            url,
            frames: broadcast::channel(1024).0,
        };
        let frames = server.frames.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, frames.subscribe()));
            }
        });
        server
    }

    pub(crate) fn publish(&self, events: &str) -> Result<(), serde_json::Error> {
        for event in serde_json::from_str::<Vec<Value>>(events)? {
            let frame = json!({"type": event["topic"], "payload": event["data"]});
            let _ = self.frames.send(frame.to_string());
        }
        Ok(())
    }
}

async fn serve(stream: TcpStream, mut frames: broadcast::Receiver<String>) {
    #[allow(clippy::result_large_err, reason = "tungstenite chooses the type")]
    let check = |request: &Request, response: Response| {
        let given = request.headers().get("Authorization");
        if given.is_some_and(|it| *it == format!("Bearer {KEY}")) {
            return Ok(response);
        }
        Err(Response::builder().status(401).body(None).unwrap())
    };
    let Ok(mut socket) = tokio_tungstenite::accept_hdr_async(stream, check).await else {
        return;
    };
    loop {
        tokio::select! {
            received = socket.next() => if !matches!(received, Some(Ok(_))) { return },
            Ok(frame) = frames.recv() => if socket.send(Message::text(frame)).await.is_err() { return },
        }
    }
}

/// The URL of a server that answers its client's first bytes with a pong, and then closes with
/// `code` or stays open.
pub(crate) async fn answering_pings_first(code: Option<u16>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let is_open = tokio_tungstenite::accept_async(&mut stream).await.is_ok();
            if !is_open || stream.read_u8().await.is_err() {
                continue;
            }
            stream.write_all(b"\x8a\x0astill open").await.unwrap();
            if let Some([high, low]) = code.map(u16::to_be_bytes) {
                stream.write_all(&[0x88, 2, high, low]).await.unwrap();
            }
            _ = stream.read_to_end(&mut Vec::new()).await;
        }
    });
    url
}

/// The URL of a server that ends at the first bytes which follow a handshake.
pub(crate) async fn dying_at_a_frame() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let is_open = tokio_tungstenite::accept_async(&mut stream).await.is_ok();
            if is_open && stream.read_u8().await.is_ok() {
                return;
            }
        }
    });
    url
}
