//! Measures what one change costs as the table grows: `cargo bench -p isogloss-synapse`.
//!
//! 100 clients on loopback sockets each hold a filter and subscribe to every torrent. The clients
//! run on the server's thread, so a round trip includes their reading.

use std::time::{Duration, Instant};

use futures_util::{SinkExt, StreamExt};
use isogloss_core::Hub;
use isogloss_listener::Listener;
use isogloss_synapse::wire::Torrent;
use isogloss_synapse::{Resources, Synapse};
use serde_json::json;
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::{Message, protocol::WebSocketConfig};

const SIZES: [usize; 3] = [100, 1_000, 10_000];
const CLIENTS: usize = 100;
const ROUNDS: usize = 1_000;

type Socket = WebSocketStream<TcpStream>;

struct Setup {
    ids: Vec<String>,
    table: Resources,
    clients: Vec<Socket>,
    /// For each kind of change: how long the write took, and how long until all had read it.
    samples: [[Vec<Duration>; 2]; 2],
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if !std::env::args().any(|arg| arg == "--bench") {
        return;
    }
    let mut setups = Vec::new();
    for size in SIZES {
        setups.push(Setup::new(size).await);
    }
    // Interleaved, so that other load on the machine falls on all sizes alike.
    for round in 1..=ROUNDS {
        for setup in &mut setups {
            setup.round(round).await;
        }
    }
    println!("Medians of {ROUNDS}, in microseconds, with {CLIENTS} clients\n");
    println!(
        "| Torrents | Update: write | Update: read by all | Create: write | Create: read by all |"
    );
    println!("|---|---|---|---|---|");
    for setup in &mut setups {
        print!("| {} |", setup.ids.len());
        for samples in setup.samples.as_flattened_mut() {
            samples.sort();
            print!(" {:.0} |", samples[samples.len() / 2].as_secs_f64() * 1e6);
        }
        println!();
    }
}

impl Setup {
    async fn new(size: usize) -> Self {
        let hub = Hub::new();
        let synapse = Synapse::builder(&hub).build().await.unwrap();
        let table = synapse.resources().clone();
        let ids: Vec<_> = (0..size).map(|n| format!("{n:040X}")).collect();
        table.put(ids.iter().map(Torrent::new)).await.unwrap();
        let listener = Listener::builder(&hub).mount(synapse).build().unwrap();
        let socket = isogloss_listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        tokio::spawn(listener.serve(socket));

        let criteria = json!([{"field": "rate_down", "op": ">=", "value": 0}]);
        let filter = json!({"type": "FILTER_SUBSCRIBE", "serial": 0, "criteria": criteria});
        let subscribe = json!({"type": "SUBSCRIBE", "serial": 1, "ids": ids});
        let mut clients = Vec::new();
        for _ in 0..CLIENTS {
            let tcp = TcpStream::connect(address).await.unwrap();
            let config = Some(WebSocketConfig::default().read_buffer_size(4096));
            let handshake = tokio_tungstenite::client_async_with_config(
                format!("ws://{address}/"),
                tcp,
                config,
            );
            let (mut client, _) = handshake.await.unwrap();
            expect(&mut client, "RPC_VERSION").await;
            for message in [&filter, &subscribe] {
                client
                    .send(Message::text(message.to_string()))
                    .await
                    .unwrap();
                expect(&mut client, &ids[size - 1]).await;
            }
            clients.push(client);
        }
        Self {
            ids,
            table,
            clients,
            samples: Default::default(),
        }
    }

    async fn round(&mut self, round: usize) {
        // A stride that is prime, so that a large table gains nothing from the processor's cache.
        let id = self.ids[round * 7919 % self.ids.len()].clone();
        let started = Instant::now();
        self.table
            .update(&id, json!({"rate_down": round}))
            .await
            .unwrap();
        self.record(0, started, &format!(r#""rate_down":{round},"#))
            .await;

        let started = Instant::now();
        self.table.put([Torrent::new("new")]).await.unwrap();
        self.record(1, started, "RESOURCES_EXTANT").await;
        self.table.remove(["new"]).await.unwrap();
        self.all_expect("RESOURCES_REMOVED").await;
    }

    async fn record(&mut self, kind: usize, started: Instant, text: &str) {
        self.samples[kind][0].push(started.elapsed());
        self.all_expect(text).await;
        self.samples[kind][1].push(started.elapsed());
    }

    async fn all_expect(&mut self, text: &str) {
        for client in &mut self.clients {
            expect(client, text).await;
        }
    }
}

async fn expect(client: &mut Socket, text: &str) {
    loop {
        if let Message::Text(frame) = client.next().await.unwrap().unwrap() {
            return assert!(frame.contains(text), "expected {text}");
        }
    }
}
