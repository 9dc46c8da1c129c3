//! A TCP proxy on loopback that records, delays and loses what passes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

pub(crate) struct Proxy {
    pub(crate) port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    target: u16,
    delay: Duration,
    swallows: bool,
    rewrites: Vec<(&'static str, &'static str)>,
    seen: Vec<u8>,
    connections: JoinSet<()>,
}

impl Proxy {
    /// Refuses connections until it has a target.
    pub(crate) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::<Mutex<State>>::default();
        let shared = Arc::clone(&state);
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let mut state = shared.lock();
                if state.target != 0 {
                    let relay = relay(client, state.target, Arc::clone(&shared));
                    state.connections.spawn(relay);
                }
            }
        });
        Self { port, state }
    }

    pub(crate) fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// Breaks all connections, and sends new ones to this port, or with 0 nowhere.
    pub(crate) fn point_at(&self, port: u16) {
        let mut state = self.state.lock();
        state.connections.abort_all();
        (state.target, state.swallows) = (port, false);
    }

    pub(crate) fn delay(&self, delay: Duration) {
        self.state.lock().delay = delay;
    }

    /// Passes nothing on, until the next [`point_at`](Self::point_at).
    pub(crate) fn swallow(&self) {
        self.state.lock().swallows = true;
    }

    /// Replaces a text by one as long, wherever it passes in one piece.
    pub(crate) fn rewrite(&self, from: &'static str, to: &'static str) {
        self.state.lock().rewrites.push((from, to));
    }

    pub(crate) fn stop_rewriting(&self) {
        self.state.lock().rewrites.clear();
    }

    pub(crate) fn has_seen(&self, text: &str) -> bool {
        String::from_utf8_lossy(&self.state.lock().seen).contains(text)
    }
}

async fn relay(mut client: TcpStream, target: u16, state: Arc<Mutex<State>>) {
    let Ok(mut server) = TcpStream::connect(("127.0.0.1", target)).await else {
        return;
    };
    client.set_nodelay(true).unwrap();
    server.set_nodelay(true).unwrap();
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    tokio::select! {
        () = copy(from_client, to_server, &state) => {}
        () = copy(from_server, to_client, &state) => {}
    }
}

async fn copy(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, state: &Mutex<State>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        let (delay, swallows) = {
            let mut state = state.lock();
            state.seen.extend(&buffer[..count]);
            for (from, to) in &state.rewrites {
                let find = |bytes: &[u8]| {
                    bytes
                        .windows(from.len())
                        .position(|it| it == from.as_bytes())
                };
                while let Some(at) = find(&buffer[..count]) {
                    buffer[at..at + from.len()].copy_from_slice(to.as_bytes());
                }
            }
            (state.delay, state.swallows)
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        if !swallows && to.write_all(&buffer[..count]).await.is_err() {
            return;
        }
    }
}
