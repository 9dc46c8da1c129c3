//! Three gateways under load, while one of them and then the broker fail.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{Filter, Kind, Record, SecretKey};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;

use super::{DIALECTS, NatsServer, node};
use crate::support::{API_KEY, Gateway, Home, until};

const TENANT: &str = "a.example";
const TOPICS: [&str; 2] = ["even", "odd"];
const BATCH: u64 = 6;
const TRY_AGAIN: u16 = 1013;

/// Between a client's attempts, and a publisher's requests.
const PACE: Duration = Duration::from_millis(10);

/// What the load has been told.
#[derive(Default)]
struct Ledger {
    /// The number of the next event to be published.
    next_event: u64,
    events: Vec<u64>,
    records: HashSet<[u8; 32]>,
    revoked_tokens: Vec<String>,
    streams: Vec<Stream>,
    is_ending: bool,
}

/// What one connection saw.
struct Stream {
    node: usize,
    /// The first event that was published after it had subscribed.
    first_due: u64,
    seen: Vec<u64>,
    close_code: Option<u16>,
}

type Shared = Arc<Mutex<Ledger>>;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn nothing_acknowledged_is_lost_and_no_hole_goes_unclosed() {
    let mut server = NatsServer::start().await;
    let start = || node(&server, DIALECTS);
    let mut nodes: [Gateway; 3] = tokio::join!(start(), start(), start()).into();
    let addresses = nodes.each_ref().map(|node| node.address);
    let token = nodes[0].run(&["token", "cozy", "--tenant", TENANT]).await;
    let (ledger, mut load) = (Shared::default(), JoinSet::new());
    for (node, address) in addresses.into_iter().enumerate() {
        load.spawn(submit(ledger.clone(), address));
        for _ in 0..3 {
            load.spawn(watch(ledger.clone(), node, address, token.clone()));
        }
    }
    load.spawn(revoke(ledger.clone(), addresses, nodes[1].home.clone()));
    let publisher = tokio::spawn(publish(ledger.clone(), addresses));
    progress(&ledger, 9).await;

    nodes[0].signal("KILL").await;
    progress(&ledger, 6).await;
    nodes[0].crash_and_restart().await;
    progress(&ledger, 9).await;
    assert_eq!(
        ledger.lock().streams.len(),
        12,
        "other nodes' clients were closed"
    );

    server.kill();
    assert_loud(&nodes, &ledger).await;
    server.restart().await;
    progress(&ledger, 9).await;

    server.freeze();
    assert_loud(&nodes, &ledger).await;
    server.thaw();
    progress(&ledger, 9).await;

    ledger.lock().is_ending = true;
    publisher.await.unwrap();
    let is_done = |ledger: &Ledger| {
        ledger
            .open()
            .all(|it| it.seen.last() >= ledger.events.last())
    };
    until(async || is_done(&ledger.lock())).await;
    assert!(
        load.try_join_next().is_none(),
        "some of the load has stopped"
    );
    load.shutdown().await;
    let ledger = std::mem::take(&mut *ledger.lock());
    ledger.assert_no_holes();
    for node in nodes.iter().chain([&node(&server, DIALECTS).await]) {
        ledger.assert_kept_by(node).await;
    }
}

/// Waits until so many clients are subscribed, and all kinds of work then get done.
async fn progress(ledger: &Shared, clients: usize) {
    until(async || ledger.lock().open().count() == clients).await;
    let counts = || {
        let ledger = ledger.lock();
        [
            ledger.events.len() / 200,
            ledger.records.len() / 30,
            ledger.revoked_tokens.len(),
        ]
    };
    let before = counts();
    until(async || {
        counts()
            .iter()
            .zip(before)
            .all(|(now, before)| *now > before)
    })
    .await;
}

async fn assert_loud(nodes: &[Gateway], ledger: &Shared) {
    for node in nodes {
        until(async || node.get("ready").await.status == 503).await;
        assert_eq!(
            node.post("publish", json!({"topic": "t"})).await.status,
            503
        );
    }
    until(async || ledger.lock().open().count() == 0).await;
}

impl Ledger {
    fn open(&self) -> impl Iterator<Item = &Stream> {
        self.streams.iter().filter(|it| it.close_code.is_none())
    }

    /// An event whose publisher got no 200 may come or not, but never twice.
    fn assert_no_holes(&self) {
        for (index, stream) in self.streams.iter().enumerate() {
            let distinct: HashSet<_> = stream.seen.iter().collect();
            assert_eq!(distinct.len(), stream.seen.len(), "an event came twice");
            let due = &self.events[self.events.partition_point(|it| *it < stream.first_due)..];
            let seen = stream.seen.iter().copied();
            let seen: Vec<_> = seen.filter(|it| due.binary_search(it).is_ok()).collect();
            assert!(due.starts_with(&seen), "a hole: {seen:?} of {due:?}");
            let was_killed = index < 9 && stream.node == 0;
            match stream.close_code {
                None => assert_eq!(seen.len(), due.len()),
                Some(code) => assert!(code == TRY_AGAIN || was_killed, "closed with {code}"),
            }
        }
    }

    async fn assert_kept_by(&self, node: &Gateway) {
        for token in &self.revoked_tokens {
            let path = format!("/api/v1/ws?token={token}");
            let mut socket = node.connect(&path, &[]).await.unwrap();
            assert_eq!(socket.json().await["type"], "session_revoked");
        }
        let mut socket = node.connect("/record", &[]).await.unwrap();
        let (id, filter) = (QueryId::new(1), Filter::default());
        let query = ClientMessage::Query {
            id,
            limit: 0,
            filter: filter.as_bytes(),
        };
        socket.0.send(query.encode().unwrap().into()).await.unwrap();
        let mut missing = self.records.clone();
        while let Ok(ServerMessage::Record { record, .. }) =
            ServerMessage::decode(&socket.next().await.unwrap().into_data())
        {
            missing.remove(&Record::parse_trusted(record).unwrap().id().prefix());
        }
        assert_eq!(missing.len(), 0, "records were lost");
    }
}

/// One publisher, whose requests a load balancer spreads.
async fn publish(ledger: Shared, addresses: [SocketAddr; 3]) {
    for address in addresses.into_iter().cycle() {
        let numbers = {
            let mut ledger = ledger.lock();
            if ledger.is_ending {
                return;
            }
            ledger.next_event += BATCH;
            ledger.next_event - BATCH..ledger.next_event
        };
        let event = |n: u64| json!({"tenant": TENANT, "topic": TOPICS[n as usize % 2], "id": n.to_string()});
        if post(address, "publish", numbers.clone().map(event).collect()).await == Some(true) {
            ledger.lock().events.extend(numbers);
        }
        sleep(PACE).await;
    }
}

async fn revoke(ledger: Shared, addresses: [SocketAddr; 3], home: Home) {
    for (number, address) in addresses.into_iter().cycle().enumerate() {
        let user = format!("user-{number}");
        let token = home.run(&["token", "freesdn", "--user", &user]).await;
        match post(address, "revoke", json!({"user": user})).await {
            Some(true) => ledger.lock().revoked_tokens.push(token),
            _ => sleep(10 * PACE).await,
        }
    }
}

async fn submit(ledger: Shared, address: SocketAddr) {
    let key = SecretKey::generate().unwrap();
    let session = async || -> Option<()> {
        let mut socket = connect(address, "/record").await?;
        loop {
            let record = Record::builder(Kind::CHAT).sign(&key).unwrap();
            let submission = ClientMessage::Submission {
                record: record.as_bytes(),
            };
            socket
                .send(submission.encode().unwrap().into())
                .await
                .ok()?;
            let reply = next(&mut socket).await.ok()?.into_data();
            if let Ok(ServerMessage::SubmissionResult {
                code: SubmissionCode::OK,
                id_prefix,
            }) = ServerMessage::decode(&reply)
            {
                ledger.lock().records.insert(id_prefix);
            }
            sleep(PACE).await;
        }
    };
    loop {
        session().await;
        sleep(5 * PACE).await;
    }
}

/// A Cozy client that reconnects.
async fn watch(ledger: Shared, node: usize, address: SocketAddr, token: String) {
    let subscribe = async || {
        let mut socket = connect(address, "/realtime/").await?;
        let mut commands = vec![json!({"method": "AUTH", "payload": token})];
        commands.extend(TOPICS.map(|it| json!({"method": "SUBSCRIBE", "payload": {"type": it}})));
        // Cozy acknowledges nothing, but answers this with an error.
        commands.push(json!({"method": "UNKNOWN"}));
        for command in commands {
            socket.send(command.to_string().into()).await.ok()?;
        }
        while !next(&mut socket)
            .await
            .ok()?
            .to_text()
            .unwrap()
            .contains("405 ")
        {}
        Some(socket)
    };
    loop {
        let Some(mut socket) = subscribe().await else {
            sleep(5 * PACE).await;
            continue;
        };
        let index = {
            let mut ledger = ledger.lock();
            let (first_due, seen, close_code) = (ledger.next_event, Vec::new(), None);
            ledger.streams.push(Stream {
                node,
                first_due,
                seen,
                close_code,
            });
            ledger.streams.len() - 1
        };
        let code = loop {
            let message: Value = match next(&mut socket).await {
                Ok(message) => serde_json::from_slice(&message.into_data()).unwrap(),
                Err(code) => break code,
            };
            let number = message["payload"]["id"]
                .as_str()
                .map(|id| id.parse::<u64>().unwrap());
            ledger.lock().streams[index].seen.extend(number);
        };
        ledger.lock().streams[index].close_code = Some(code);
    }
}

/// Whether the answer was 200, if there was one.
async fn post(address: SocketAddr, route: &str, body: Value) -> Option<bool> {
    let body = body.to_string();
    let request = format!(
        "POST /_isogloss/{route} HTTP/1.1\r\nhost: {address}\r\nauthorization: Bearer {API_KEY}\r\n\
         connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let (mut tcp, mut reply) = (TcpStream::connect(address).await.ok()?, String::new());
    tcp.write_all(request.as_bytes()).await.ok()?;
    tcp.read_to_string(&mut reply).await.ok()?;
    Some(reply.starts_with("HTTP/1.1 200"))
}

async fn connect(address: SocketAddr, path: &str) -> Option<WebSocketStream<TcpStream>> {
    let tcp = TcpStream::connect(address).await.ok()?;
    let handshake = tokio_tungstenite::client_async(format!("ws://{TENANT}{path}"), tcp);
    Some(handshake.await.ok()?.0)
}

/// The next message, or the close code.
async fn next(socket: &mut WebSocketStream<TcpStream>) -> Result<Message, u16> {
    loop {
        match socket.next().await {
            Some(Ok(Message::Close(Some(frame)))) => return Err(frame.code.into()),
            Some(Ok(Message::Ping(_))) => {}
            Some(Ok(message)) => return Ok(message),
            _ => return Err(1006),
        }
    }
}
