//! Tables that nodes share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};
use isogloss_core::{Bytes, CloseReason, Revocation};
use parking_lot::Mutex;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, TRY_AGAIN, jetstream, soon, until};

/// Every change that it was given, and how many came in each call.
#[derive(Default)]
pub(crate) struct History(Mutex<Vec<Change>>, Mutex<Vec<usize>>);

impl Replica for History {
    fn apply(&self, changes: &[Change]) {
        self.0.lock().extend_from_slice(changes);
        self.1.lock().push(changes.len());
    }
}

impl History {
    pub(crate) fn content(&self) -> BTreeMap<String, Bytes> {
        let mut content = BTreeMap::new();
        for change in &*self.0.lock() {
            match change.value() {
                Some(value) => content.insert(change.key().to_owned(), value.clone()),
                None => content.remove(change.key()),
            };
        }
        content
    }
}

pub(crate) async fn open(node: &Node, spec: &TableSpec) -> (Box<dyn Table>, Arc<History>) {
    let history = Arc::<History>::default();
    let table = soon(node.nats.open(spec.clone(), history.clone())).await;
    (table.unwrap(), history)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_write_is_in_force_on_every_node_when_it_returns() {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    proxy.point_at(server.port);
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&proxy.url()).await,
    );
    let spec = TableSpec::volatile("any name/.*", 1);
    let ((table, here), (_table, there)) = (open(&a, &spec).await, open(&b, &spec).await);
    proxy.delay(Duration::from_millis(20));
    for change in [
        Change::put("", ""),
        Change::put("* >\r\n", "v"),
        Change::delete(""),
    ] {
        table.write(vec![change.clone()]).await.unwrap();
        assert_eq!(here.0.lock().last(), Some(&change));
        assert_eq!(there.0.lock().last(), Some(&change));
    }

    let many = (0..100).map(|n| Change::put(n.to_string(), ""));
    table.write(many.collect()).await.unwrap();
    assert_eq!(*here.1.lock(), [1, 1, 1, 100]);

    let client = b.subscriber(&[]).await;
    a.hub
        .revoke(Revocation::new("default", "ann"))
        .await
        .unwrap();
    assert_eq!(client.peer().close_reason(), Some(CloseReason::Revoked));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn rival_writers_and_a_late_node_agree() {
    let server = NatsServer::start().await;
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&server.url()).await,
    );
    let spec = TableSpec::durable("t", 1);
    let ((one, of_one), (two, of_two)) = tokio::join!(open(&a, &spec), open(&b, &spec));
    let write = async |table: &dyn Table, name: &'static str| {
        for round in 0..5 {
            let change = |n: usize| match (n + round) % 7 {
                0 => Change::delete(n.to_string()),
                _ => Change::put(n.to_string(), name),
            };
            table.write((0..280).map(change).collect()).await.unwrap();
        }
    };
    tokio::join!(write(&*one, "one"), write(&*two, "two"));

    let (_table, of_late) = open(&Node::join(&server.url()).await, &spec).await;
    assert_eq!(of_late.content().len(), 240);
    until(|| of_one.content() == of_late.content() && of_two.content() == of_late.content()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_that_was_away_is_given_the_difference_before_it_is_ready() {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    proxy.point_at(server.port);
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&proxy.url()).await,
    );
    let spec = TableSpec::durable("t", 1);
    let (table, _) = open(&a, &spec).await;
    let keys = ["same", "changed", "removed", "swept"];
    table
        .write(keys.map(|key| Change::put(key, "1")).into())
        .await
        .unwrap();
    let (_table, history) = open(&b, &spec).await;
    history.0.lock().clear();

    proxy.point_at(0);
    b.unready().await;
    let changes = [
        Change::put("changed", "2"),
        Change::delete("removed"),
        Change::delete("swept"),
    ];
    table.write(changes.to_vec()).await.unwrap();
    let jetstream = async_nats::jetstream::new(async_nats::connect(server.url()).await.unwrap());
    let stream = jetstream.get_stream("isogloss_table_t").await.unwrap();
    assert!(stream.delete_message(7).await.unwrap());

    proxy.point_at(server.port);
    b.ready().await;
    assert_eq!(*history.0.lock(), changes);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn only_a_durable_table_outlives_the_broker() {
    let mut server = NatsServer::start().await;
    let node = Node::join(&server.url()).await;
    let (durable, kept) = open(&node, &TableSpec::durable("d", 1)).await;
    let (volatile, lost) = open(&node, &TableSpec::volatile("v", 1)).await;
    for table in [&durable, &volatile] {
        table.write(vec![Change::put("k", "v")]).await.unwrap();
    }
    server.kill();
    node.unready().await;
    server.restart().await;
    node.ready().await;
    assert_eq!((kept.content().len(), lost.content().len()), (1, 0));
    volatile.write(vec![Change::put("k", "v")]).await.unwrap();
    assert_eq!(lost.content().len(), 1);

    server.kill();
    node.unready().await;
    server.lose_data();
    server.restart().await;
    node.ready().await;
    assert_eq!(kept.content().len(), 0, "it would differ from a new node's");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn losing_jetstream_alone_closes_clients_too() {
    let server = NatsServer::start().await;
    let node = Node::join(&server.url()).await;
    let mut client = node.subscriber(&["t"]).await;
    let jetstream = async_nats::jetstream::new(async_nats::connect(server.url()).await.unwrap());
    jetstream
        .delete_stream("isogloss_table_revocations")
        .await
        .unwrap();
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
    node.ready().await;
    node.hub.revoke(Revocation::new("t", "u")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_newer_table_and_too_large_an_entry_are_refused_untouched() {
    let server = NatsServer::start().await;
    let node = Node::join(&server.url()).await;
    drop(open(&node, &TableSpec::durable("t", 1)).await);
    let (table, history) = open(&node, &TableSpec::durable("t", 2)).await;
    for _ in 0..2 {
        let older = node.nats.open(TableSpec::durable("t", 1), history.clone());
        let error = older.await.err().unwrap();
        assert!(matches!(
            error,
            StorageError::NewerFormat {
                found: 2,
                supported: 1,
                ..
            }
        ));
    }

    let changes = vec![
        Change::put("a", "small"),
        Change::put("b", vec![0; 1 << 20]),
    ];
    let error = table.write(changes).await.unwrap_err().to_string();
    assert!(error.contains("max_payload"), "{error}");
    table.write(vec![Change::put("c", "")]).await.unwrap();
    assert_eq!(*history.0.lock(), [Change::put("c", "")]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_that_a_writer_did_not_wait_for_can_catch_up() {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    proxy.point_at(server.port);
    let node = Node::join(&proxy.url()).await;
    let (table, history) = open(&node, &TableSpec::durable("t", 1)).await;

    proxy.delay(Duration::from_millis(100));
    // The format, and an entry: its writer, that none follows, its key and its value.
    let entry = Bytes::from_static(b"\x01\x94\x00\xc2\xa1k\xc4\x01v");
    let outsider = jetstream(&server).await;
    let stored = outsider.publish("isogloss.table.t.k", entry).await;
    stored.unwrap().await.unwrap();
    soon(table.catch_up()).await.unwrap();
    assert_eq!(history.content()["k"], "v");
}
