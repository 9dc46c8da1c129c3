//! Relays that share a log.

use std::path::Path;

use isogloss_core::testing::{TestClient, TestServer};
use isogloss_nats::{Following, NatsRecordLog};
use isogloss_record::store::DiskStore;
use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage, SubmissionCode};
use isogloss_record::{Filter, Flags, Kind, Record, RecordBuilder, Relay, SecretKey, Timestamp};
use tempfile::tempdir;

use crate::server::NatsServer;
use crate::support::{Node, soon, until};

const OK: SubmissionCode = SubmissionCode::OK;

struct Member {
    node: Node,
    server: TestServer,
    _following: Following,
}

impl Member {
    async fn join(server: &NatsServer, store: DiskStore) -> Self {
        let node = Node::join(&server.url()).await;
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
    assert_eq!(log.import(old).await.unwrap(), 300);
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
