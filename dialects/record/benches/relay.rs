//! Measures a relay with default settings through loopback sockets, with the clients in the same
//! process and on the same cores: `cargo bench -p isogloss-record [-- submit | query]`.
//!
//! The store goes into the temporary directory (`TMPDIR`), which must be on a real disk for the
//! figures to mean anything, and have 2 GB free.

use std::hint::black_box;
use std::ops::Range;
use std::time::{Duration, Instant};

use futures_util::{SinkExt, StreamExt, future::join_all};
use isogloss_core::Hub;
use isogloss_listener::Listener;
use isogloss_record::store::{DiskStore, RecordStore};
use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{Filter, FilterBuilder, Kind, Record, Relay, SecretKey, Timestamp};
use tokio::net::TcpStream;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, tungstenite::Message};

const AUTHORS: u64 = 500;
const KINDS: u64 = 20;
const TAG_VALUES: u64 = 500;
const TAG_TYPE: u16 = 0x100;
const PAYLOAD_LEN: usize = 176;

const SUBMISSIONS: u64 = 60_000;
const ROUNDS: usize = 5;
const QUERIES: u64 = 2_000;
const LIMIT: u32 = 100;

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

#[tokio::main]
async fn main() {
    let args: Vec<_> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if !args.iter().any(|arg| arg == "--bench") {
        return;
    }
    let wants = |part| args.len() == 1 || args.iter().any(|arg| arg == part);
    let authors: Vec<_> = (0..AUTHORS)
        .map(|author| SecretKey::from_bytes(blake3::hash(&author.to_le_bytes()).into()))
        .collect();
    println!("{} cores", cores());
    if wants("submit") {
        submissions(&authors).await;
    }
    if wants("query") {
        queries(&authors).await;
    }
}

/// Accepted submissions per second, beside validation alone. Rounds alternate between the two.
async fn submissions(authors: &[SecretKey]) {
    let records = &sign(authors, 0..SUBMISSIONS);
    println!(
        "\nconnections | checks/s | accepted/s | ratio | ratio by CPU time (medians of {ROUNDS})"
    );
    for connections in [1, 16] {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let checks = timed(async {
                on_all_cores(0..SUBMISSIONS, |number| {
                    black_box(Record::parse(records[number as usize].as_bytes()).expect("valid"));
                })
            });
            let (checked, checking_cpu) = checks.await;

            let dir = tempfile::tempdir().expect("a directory");
            let (listener, url) = &serve(DiskStore::open(&dir).expect("a store"));
            let clients = (0..connections).map(|first| async move {
                let share = records.iter().skip(first).step_by(connections);
                submit(connect(url).await, share).await;
            });
            let (accepted, accepting_cpu) = timed(join_all(clients)).await;
            listener.shutdown(Duration::ZERO).await;
            rounds.push([
                checked,
                accepted,
                100.0 * accepted / checked,
                100.0 * checking_cpu / accepting_cpu,
            ]);
        }
        let [checked, accepted, ratio, by_cpu] = std::array::from_fn(|column| {
            median(rounds.iter().map(|round| round[column]).collect())
        });
        println!("{connections} | {checked:.0} | {accepted:.0} | {ratio:.0}% | {by_cpu:.0}%");
    }
}

/// Records per second, and the process's CPU time, which other load on the machine hardly changes.
async fn timed(work: impl Future) -> (f64, f64) {
    let (started, ticks) = (Instant::now(), cpu_ticks());
    work.await;
    (
        SUBMISSIONS as f64 / started.elapsed().as_secs_f64(),
        cpu_ticks() - ticks,
    )
}

/// User and system time together. Not a number where there is no `/proc`.
fn cpu_ticks() -> f64 {
    std::fs::read_to_string("/proc/self/stat").map_or(f64::NAN, |stat| {
        let times = stat.split(' ').skip(13).take(2);
        times.filter_map(|ticks| ticks.parse::<f64>().ok()).sum()
    })
}

async fn submit(socket: Socket, records: impl ExactSizeIterator<Item = &Record>) {
    let (mut sink, mut stream) = socket.split();
    let count = records.len();
    let write = async {
        for record in records {
            let record = record.as_bytes();
            sink.feed(binary(ClientMessage::Submission { record }))
                .await
                .expect("sent");
        }
        sink.flush().await.expect("sent");
    };
    let read = async {
        for _ in 0..count {
            let reply = next_binary(&mut stream).await;
            match ServerMessage::decode(&reply) {
                Ok(ServerMessage::SubmissionResult {
                    code: SubmissionCode::OK,
                    ..
                }) => {}
                other => panic!("not accepted: {other:?}"),
            }
        }
    };
    tokio::join!(write, read);
}

/// The time of a LIMIT query in a small store and a large one. Queries alternate between the two.
async fn queries(authors: &[SecretKey]) {
    let dirs = [(); 2].map(|()| tempfile::tempdir().expect("a directory"));
    let stores = dirs
        .each_ref()
        .map(|dir| DiskStore::open(dir).expect("a store"));
    const BATCH: u64 = 50_000;
    for batch in 0..1_000_000 / BATCH {
        let records = sign(authors, batch * BATCH..(batch + 1) * BATCH);
        for store in &stores[usize::from(batch * BATCH >= 100_000)..] {
            let mut txn = store.begin().expect("a transaction");
            for record in &records {
                txn.insert(record, Timestamp::now()).expect("inserted");
            }
            txn.commit(batch + 1).expect("committed");
        }
    }
    let mut sockets = join_all(stores.map(async |store| connect(&serve(store).1).await)).await;

    println!(
        "\nLIMIT {LIMIT} by | 100,000 records | 1,000,000 records | ratio (medians of {QUERIES})"
    );
    let by_author = |n| Filter::builder().authors([authors[(n % AUTHORS) as usize].public()]);
    let by_kind = |n| Filter::builder().kinds([kind(n)]);
    let by_tag = |n| Filter::builder().tag_values(TAG_TYPE, [[tag_value(n)]]);
    let searches: [(_, &dyn Fn(u64) -> FilterBuilder); 3] =
        [("author", &by_author), ("kind", &by_kind), ("tag", &by_tag)];
    for (name, search) in searches {
        let mut micros = [Vec::new(), Vec::new()];
        for number in 0..QUERIES {
            let filter = search(number).build().expect("a filter");
            for (socket, micros) in sockets.iter_mut().zip(&mut micros) {
                let started = Instant::now();
                query(socket, filter.as_bytes()).await;
                micros.push(started.elapsed().as_secs_f64() * 1e6);
            }
        }
        let [small, large] = micros.map(median);
        println!(
            "{name} | {small:.0} µs | {large:.0} µs | {:.2}",
            large / small
        );
    }
}

async fn query(socket: &mut Socket, filter: &[u8]) {
    let (id, limit) = (QueryId::new(1), LIMIT);
    socket
        .send(binary(ClientMessage::Query { id, limit, filter }))
        .await
        .expect("sent");
    let mut found = 0;
    while let Ok(ServerMessage::Record { .. }) = ServerMessage::decode(&next_binary(socket).await) {
        found += 1;
    }
    assert_eq!(found, LIMIT);
}

/// Records in order of time, each with an author, a kind and a tag value drawn at random.
fn sign(authors: &[SecretKey], numbers: Range<u64>) -> Vec<Record> {
    on_all_cores(numbers, |number| {
        let hash = blake3::hash(&number.to_be_bytes());
        let draw = |nth: usize| u64::from_le_bytes(hash.as_bytes().as_chunks().0[nth]);
        Record::builder(kind(draw(0)))
            .timestamp(Timestamp::from_millis(1_700_000_000_000 + number))
            .nonce(draw(1).to_le_bytes())
            .tag(TAG_TYPE, tag_value(draw(2)))
            .payload([b'x'; PAYLOAD_LEN])
            .sign(&authors[(draw(3) % AUTHORS) as usize])
            .expect("a valid record")
    })
}

fn kind(draw: u64) -> Kind {
    Kind::new(3 + (draw % KINDS) as u16)
}

fn tag_value(draw: u64) -> String {
    format!("topic-{:04}", draw % TAG_VALUES)
}

fn serve(store: DiskStore) -> (Listener, String) {
    let hub = Hub::new();
    let relay = Relay::builder(&hub, store).build();
    let listener = Listener::builder(&hub)
        .mount(relay)
        .build()
        .expect("a listener");
    let socket = isogloss_listener::bind(([127, 0, 0, 1], 0).into()).expect("a port");
    let url = format!("ws://{}/record", socket.local_addr().expect("an address"));
    tokio::spawn(listener.serve(socket));
    (listener, url)
}

async fn connect(url: &str) -> Socket {
    let connected = tokio_tungstenite::connect_async_with_config(url, None, true).await;
    connected.expect("a connection").0
}

fn binary(message: ClientMessage<'_>) -> Message {
    message.encode().expect("a short message").into()
}

async fn next_binary<E: std::fmt::Debug>(
    stream: &mut (impl StreamExt<Item = Result<Message, E>> + Unpin),
) -> bytes::Bytes {
    loop {
        if let Message::Binary(bytes) = stream.next().await.expect("open").expect("a message") {
            return bytes;
        }
    }
}

fn on_all_cores<T: Send>(numbers: Range<u64>, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let numbers: Vec<_> = numbers.collect();
    std::thread::scope(|scope| {
        let threads: Vec<_> = numbers
            .chunks(numbers.len().div_ceil(cores()))
            .map(|share| scope.spawn(|| share.iter().copied().map(&work).collect::<Vec<_>>()))
            .collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().expect("no panic"))
            .collect()
    })
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
