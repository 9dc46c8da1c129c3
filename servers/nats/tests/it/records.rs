//! Relays that share a log.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use isogloss_core::testing::{TestClient, TestServer};
use isogloss_nats::{Following, NatsRecordLog};
use isogloss_record::store::DiskStore;
use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{Filter, Flags, Kind, Record, RecordBuilder, Relay, SecretKey, Timestamp};
use tempfile::tempdir;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, event, expect, jetstream, soon, until};

const OK: SubmissionCode = SubmissionCode::OK;

struct Member {
    node: Node,
    server: TestServer,
    _following: Following,
}

impl Member {
    async fn join(server: &NatsServer, store: DiskStore) -> Self {
        Self::on(Node::join(&server.url()).await, store).await
    }

    async fn on(node: Node, store: DiskStore) -> Self {
        let log = NatsRecordLog::open(&node.nats, "default").await.unwrap();
        let relay = Relay::builder(&node.hub, store).log(log.clone()).build();
        Self {
            _following: soon(log.follow(&relay)).await.unwrap(),
            server: TestServer::new(&node.hub, relay),
            node,
        }
    }

    async fn submit(&self, records: &[Record]) -> Vec<SubmissionCode> {
        submit(&self.server, records).await
    }

    /// The stored records, newest first, and the client, which stays subscribed.
    async fn subscribe(&self) -> (Vec<Vec<u8>>, TestClient) {
        let mut client = self.server.connect("/record").await.unwrap();
        let (id, filter) = (QueryId::new(1), Filter::builder().build().unwrap());
        let request = ClientMessage::Subscribe {
            id,
            limit: 0,
            filter: filter.as_bytes(),
        };
        client.send(request.encode().unwrap()).await;
        let mut stored = Vec::new();
        while let Some(record) = next_record(&mut client).await {
            stored.push(record);
        }
        (stored, client)
    }

    async fn assert_holds(&self, records: &[Record]) {
        let expected: Vec<_> = records.iter().rev().map(Record::as_bytes).collect();
        assert!(self.subscribe().await.0 == expected);
    }
}

async fn submit(server: &TestServer, records: &[Record]) -> Vec<SubmissionCode> {
    let mut client = server.connect("/record").await.unwrap();
    for record in records {
        let record = record.as_bytes();
        client
            .send(ClientMessage::Submission { record }.encode().unwrap())
            .await;
    }
    let mut codes = Vec::new();
    for _ in records {
        match ServerMessage::decode(soon(client.recv()).await.unwrap().as_bytes()).unwrap() {
            ServerMessage::SubmissionResult { code, .. } => codes.push(code),
            other => panic!("{other:?}"),
        }
    }
    codes
}

async fn next_record(client: &mut TestClient) -> Option<Vec<u8>> {
    match ServerMessage::decode(soon(client.recv()).await.unwrap().as_bytes()).unwrap() {
        ServerMessage::Record { record, .. } => Some(record.to_vec()),
        ServerMessage::LocallyComplete { .. } => None,
        other => panic!("{other:?}"),
    }
}

fn store(dir: impl AsRef<Path>) -> DiskStore {
    DiskStore::open(dir).unwrap()
}

async fn log_state(server: &NatsServer) -> async_nats::jetstream::stream::State {
    let stream = jetstream(server)
        .await
        .get_stream("isogloss_records_default")
        .await;
    stream.unwrap().cached_info().state.clone()
}

async fn shrinks_to(server: &NatsServer, bytes: u64) {
    soon(async {
        while log_state(server).await.bytes > bytes {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    })
    .await;
}

fn large(record: RecordBuilder, bytes: usize) -> Record {
    sign(record.payload(vec![7; bytes]))
}

fn chat(millis: u64) -> RecordBuilder {
    Record::builder(Kind::CHAT).timestamp(Timestamp::from_millis(millis))
}

fn sign(record: RecordBuilder) -> Record {
    record.sign(&SecretKey::from_bytes([1; 32])).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn records_of_any_size_reach_every_node_and_ephemeral_ones_only_live() {
    let (server, dirs) = (
        NatsServer::start().await,
        [(); 3].map(|()| tempdir().unwrap()),
    );
    let a = Member::join(&server, store(&dirs[0])).await;
    let b = Member::join(&server, store(&dirs[1])).await;
    let (_, mut watcher) = b.subscribe().await;
    let largest = isogloss_record::MAX_RECORD_LEN - sign(chat(0)).as_bytes().len();
    let records = [
        sign(chat(1)),
        sign(chat(2).payload(vec![2; largest])),
        sign(chat(3).flags(Flags::EPHEMERAL)),
        sign(chat(4).flags(Flags::EPHEMERAL).payload(vec![4; largest])),
    ];
    assert_eq!(a.submit(&records).await, [OK; 4]);
    b.assert_holds(&records[..2]).await;
    for record in &records {
        assert!(next_record(&mut watcher).await.unwrap() == record.as_bytes());
    }
    assert_eq!(b.submit(&records[..1]).await, [SubmissionCode::DUPLICATE]);
    Member::join(&server, store(&dirs[2]))
        .await
        .assert_holds(&records[..2])
        .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn nodes_agree_on_replacements() {
    let (server, dirs) = (
        NatsServer::start().await,
        [(); 2].map(|()| tempdir().unwrap()),
    );
    let a = Member::join(&server, store(&dirs[0])).await;
    let b = Member::join(&server, store(&dirs[1])).await;
    let first = sign(chat(1));
    let version = |millis| sign(chat(millis).replaces(first.address()));
    let versions: Vec<_> = (2..40).map(version).collect();
    let (here, there) = tokio::join!(a.submit(&versions), b.submit(&versions));
    for codes in here.iter().zip(&there) {
        assert!(codes != (&OK, &OK), "a record was accepted twice");
    }
    a.assert_holds(&versions[37..]).await;
    b.assert_holds(&versions[37..]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn an_import_outlives_the_broker_and_a_lost_log_is_loud() {
    let (mut server, dirs) = (
        NatsServer::start().await,
        [(); 2].map(|()| tempdir().unwrap()),
    );
    let records: Vec<_> = (0..300).map(|millis| sign(chat(millis))).collect();
    let (hub, old) = (isogloss_core::Hub::new(), store(&dirs[0]));
    let single = TestServer::new(&hub, Relay::builder(&hub, old.clone()).build());
    assert_eq!(submit(&single, &records).await, [OK; 300]);

    let member = Member::join(&server, store(&dirs[1])).await;
    let log = NatsRecordLog::open(&member.node.nats, "default")
        .await
        .unwrap();
    assert_eq!(log.import(old.clone()).await.unwrap(), 300);
    let state = log_state(&server).await;
    assert_eq!(log.import(old).await.unwrap(), 0);
    assert_eq!(log_state(&server).await.last_sequence, state.last_sequence);
    server.kill();
    member.node.unready().await;
    server.restart().await;
    member.node.ready().await;
    member.assert_holds(&records).await;

    server.kill();
    server.lose_data();
    server.restart().await;
    let says_so = |cause: isogloss_core::Unavailable| cause.to_string().contains("has lost it");
    until(|| member.node.hub.readiness().is_err_and(says_so)).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_record_that_does_not_fit_the_store_costs_only_its_own_answer() {
    let (server, dir) = (NatsServer::start().await, tempdir().unwrap());
    let member = Member::join(&server, DiskStore::with_max_size(&dir, 1 << 20).unwrap()).await;
    let (_, mut watcher) = member.subscribe().await;
    // One of these sizes fails only when it is committed, after it has been logged.
    let mut stored = Vec::new();
    for size in (0..=1_040_000).rev().step_by(4000) {
        let record = large(chat(1), size);
        match member.submit(std::slice::from_ref(&record)).await[0] {
            OK => {
                stored.push(record);
                break;
            }
            code => assert_eq!(code, SubmissionCode::INTERNAL_ERROR),
        }
        assert_eq!(log_state(&server).await.messages, 0);
        member.node.hub.readiness().unwrap();
    }
    assert!(stored[0].as_bytes().len() < 1_040_000);
    assert!(next_record(&mut watcher).await.unwrap() == stored[0].as_bytes());
    member.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_without_room_for_what_others_took_stops_serving_records_alone() {
    let (server, dirs) = (
        NatsServer::start().await,
        [(); 2].map(|()| tempdir().unwrap()),
    );
    let roomy = Member::join(&server, store(&dirs[0])).await;
    let store = DiskStore::with_max_size(&dirs[1], 1 << 20).unwrap();
    let cramped = Member::join(&server, store.clone()).await;
    let mut client = cramped.node.subscriber(&["t"]).await;
    assert_eq!(roomy.submit(&[large(chat(1), 1_040_000)]).await, [OK]);

    let restarted = Member::join(&server, store).await;
    for member in [&cramped, &restarted] {
        let refusal = member.server.connect("/record").await.map(drop);
        assert_eq!(refusal.unwrap_err().status(), 503);
        member.node.hub.readiness().unwrap();
    }
    restarted.node.publish([event("t", "unharmed")]).await;
    expect(&mut client, ["unharmed"]).await;
    cramped.node.revoke_ann().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn duplicates_stay_out_of_the_log_and_records_leave_room_for_revocations() {
    let (server, dir) = (
        NatsServer::limited("max_file_store: 8MB").await,
        tempdir().unwrap(),
    );
    let member = Member::join(&server, store(&dir)).await;
    let same = vec![large(chat(0), 1_000_000); 10];
    let codes = member.submit(&same).await;
    assert!(codes[0] == OK && codes[1..] == [SubmissionCode::DUPLICATE; 9]);
    assert!(log_state(&server).await.bytes < 1_100_000);

    let mut count = 1;
    for size in [1_000_000, 100_000] {
        while member.submit(&[large(chat(count), size)]).await == [OK] {
            count += 1;
        }
    }
    assert!(count > 5, "{count}");
    member.node.hub.readiness().unwrap();
    member.node.revoke_ann().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn replaced_records_leave_the_log_and_every_node_still_agrees() {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    let dirs = [(); 4].map(|()| tempdir().unwrap());
    proxy.point_at(server.port);
    let a = Member::join(&server, store(&dirs[0])).await;
    let b = Member::join(&server, store(&dirs[1])).await;
    let away = Member::on(Node::join(&proxy.url()).await, store(&dirs[2])).await;
    let mut live = vec![sign(chat(1)), large(chat(2), 700_000), sign(chat(3))];
    assert_eq!(a.submit(&live).await, [OK; 3]);
    proxy.point_at(0);
    let (_, mut watcher) = b.subscribe().await;

    let address = live[2].address();
    for millis in 4..24 {
        live[2] = large(chat(millis).replaces(address), 600_000);
        assert_eq!([&a, &b][millis as usize % 2].submit(&live[2..]).await, [OK]);
        assert!(next_record(&mut watcher).await.unwrap() == live[2].as_bytes());
    }
    shrinks_to(&server, 3_100_000).await;
    live[2] = sign(chat(30).replaces(address));
    live[1] = sign(chat(29).replaces(live[1].address()));
    assert_eq!(a.submit(&live[1..]).await, [OK; 2]);
    shrinks_to(&server, 1_100_000).await;

    proxy.point_at(server.port);
    away.node.ready().await;
    let late = Member::join(&server, store(&dirs[3])).await;
    live.push(sign(chat(31)));
    assert_eq!(late.submit(&live[3..]).await, [OK]);
    for member in [&a, &b, &away, &late] {
        member.assert_holds(&live).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_log_of_the_first_release_opens_and_is_compacted_once_its_nodes_are_gone() {
    let (server, dirs) = (
        NatsServer::start().await,
        [(); 2].map(|()| tempdir().unwrap()),
    );
    let jetstream = jetstream(&server).await;
    let config = async_nats::jetstream::stream::Config {
        name: "isogloss_records_default".into(),
        description: Some(r#"{"format":1,"version":1,"id":"00000000000000aa"}"#.into()),
        subjects: vec!["isogloss.records.default.*".into()],
        ..Default::default()
    };
    let mut stream = jetstream.create_stream(config).await.unwrap();
    fn encode(value: impl serde::Serialize) -> Bytes {
        [vec![1], rmp_serde::to_vec(&value).unwrap()]
            .concat()
            .into()
    }
    let first = large(chat(1), 400_000);
    let live = [sign(chat(2)), sign(chat(3).replaces(first.address()))];
    for record in [&first, &first, &live[0], &first, &live[1], &first] {
        let entries = encode([(record.clone().into_bytes(), 5, None::<[u8; 32]>)]);
        let pack = encode(BTreeMap::from([("Pack", (9, [0_u64; 0], entries))]));
        let stored = jetstream
            .publish("isogloss.records.default.lasting", pack)
            .await;
        stored.unwrap().await.unwrap();
    }

    let node = Node::join(&server.url()).await;
    let pulse = encode((7, "server", 1, [0; 0]));
    jetstream
        .client()
        .publish("isogloss.pulse", pulse)
        .await
        .unwrap();
    stream.info().await.unwrap();
    let beside_old = Member::on(node, store(&dirs[0])).await;
    beside_old.assert_holds(&live).await;
    // Long enough for it to have begun, if it were going to.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    assert_eq!(stream.info().await.unwrap().state.last_sequence, 6);

    let after_old = Member::join(&server, store(&dirs[1])).await;
    shrinks_to(&server, 10_000).await;
    after_old.assert_holds(&live).await;
    let label = stream.info().await.unwrap().config.description.clone();
    assert!(label.unwrap().contains(r#""version":2"#));
}
