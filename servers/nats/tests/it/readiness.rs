//! A ready node has all that was acknowledged, and can write.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::join_all;
use isogloss_core::storage::{Change, TableSpec};
use isogloss_core::*;
use isogloss_nats::Nats;
use tokio::time::Duration;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, event, expect, jetstream, soon, until};
use crate::tables::open;

struct Anyone;

#[async_trait]
impl Authenticator for Anyone {
    async fn authenticate(&self, _: &Credential) -> Result<Principal, AuthError> {
        Ok(Principal::new(DEFAULT_TENANT, "ann"))
    }
}

async fn behind_proxy() -> (NatsServer, Proxy) {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    proxy.point_at(server.port);
    (server, proxy)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_consumer_that_says_it_has_nothing_is_not_believed() {
    let (server, proxy) = behind_proxy().await;
    let issued = SystemTime::now();
    let first = Node::join(&server.url()).await;
    first.revoke_ann().await;

    // As a server that is behind would answer. Pulls go nowhere, so the consumer stays empty.
    proxy.rewrite(r#""num_pending":1"#, r#""num_pending":0"#);
    proxy.rewrite("CONSUMER.MSG.NEXT", "CONSUMER.MSG.NONE");
    let joining = async {
        let node = Node::join(&proxy.url()).await;
        assert!(!node.admits_ann(issued).await);
    };
    let mend = async {
        until(|| proxy.has_seen("CONSUMER.DELETE")).await;
        proxy.stop_rewriting();
    };
    tokio::join!(joining, mend);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_that_is_cut_off_admits_no_one_once_a_revocation_is_answered() {
    let (server, proxy) = behind_proxy().await;
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&proxy.url()).await,
    );
    let mut client = a.subscriber(&["t"]).await;
    b.publish([event("t", "known")]).await;
    expect(&mut client, ["known"]).await;
    let early = b.subscriber(&[]).await;
    proxy.swallow();
    a.revoke_ann().await;
    assert!(b.hub.readiness().is_err());
    let credential = Credential::new(CredentialKind::Token, "");
    let anyone: Arc<dyn Authenticator> = Arc::new(Anyone);
    let outcome = early.peer().authenticate(&anyone, credential).await;
    assert_eq!(outcome.err(), Some(AuthError::Unavailable));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_hundred_large_writes_at_once_all_return_and_so_does_a_revocation() {
    let server = NatsServer::start().await;
    let node = Node::join(&server.url()).await;
    let (table, history) = open(&node, &TableSpec::volatile("t", 1)).await;
    let write = |writer: usize| {
        let changes = (0..256).map(|key| Change::put(format!("{writer} {key}"), ""));
        table.write(changes.collect())
    };
    let (written, ()) =
        soon(async { tokio::join!(join_all((0..100).map(write)), node.revoke_ann()) }).await;
    written.into_iter().for_each(Result::unwrap);
    assert_eq!(history.content().len(), 25_600);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_write_without_an_answer_fails_readiness_until_writes_work_again() {
    let (server, proxy) = behind_proxy().await;
    let node = Node::join(&proxy.url()).await;
    let (table, history) = open(&node, &TableSpec::durable("t", 1)).await;
    let mut client = node.subscriber(&["t"]).await;
    let outsider = async_nats::connect(server.url()).await.unwrap();
    let _silent = outsider.subscribe("isogloss.limbo.>").await.unwrap();
    outsider.request("$JS.API.INFO", "".into()).await.unwrap();

    proxy.rewrite("PUB isogloss.table.t.", "PUB isogloss.limbo.t.");
    assert!(soon(table.write(vec![Change::put("k", "")])).await.is_err());
    let cause = node.hub.readiness().unwrap_err().to_string();
    assert!(cause.contains("not acknowledged"), "{cause}");
    node.hub.revoke(Revocation::new("t", "u")).await.unwrap();
    node.publish([event("t", "unharmed")]).await;
    expect(&mut client, ["unharmed"]).await;

    proxy.stop_rewriting();
    node.ready().await;
    table.write(vec![Change::put("k", "")]).await.unwrap();
    assert_eq!(history.content().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_request_that_gets_no_answer_is_soon_made_again() {
    let (server, proxy) = behind_proxy().await;
    let outsider = async_nats::connect(server.url()).await.unwrap();
    let _silent = outsider.subscribe("limbo.>").await.unwrap();
    outsider.request("$JS.API.INFO", "".into()).await.unwrap();
    let nats = Nats::builder(&proxy.url()).connect().await.unwrap();
    proxy.rewrite("PUB $JS.API.STREAM.INFO", "PUB limbo.A.STREAM.INFO");
    let elect = async {
        until(|| proxy.has_seen("STREAM.INFO")).await;
        proxy.stop_rewriting();
    };
    // The first request is given up after 7 s.
    let hub = tokio::time::timeout(Duration::from_secs(7), Hub::builder().storage(nats).build());
    tokio::join!(hub, elect).0.unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_table_that_cannot_be_read_closes_no_client_and_stops_no_revocation() {
    let server = NatsServer::start().await;
    let node = Node::join(&server.url()).await;
    let _table = open(&node, &TableSpec::durable("t", 1)).await;
    let mut client = node.subscriber(&["t"]).await;
    let jetstream = jetstream(&server).await;
    let newer = jetstream
        .publish("isogloss.table.t.k", vec![9].into())
        .await;
    newer.unwrap().await.unwrap();
    node.unready().await;
    node.hub.revoke(Revocation::new("t", "u")).await.unwrap();
    node.publish([event("t", "unharmed")]).await;
    expect(&mut client, ["unharmed"]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_table_whose_last_message_was_removed_can_be_caught_up_with() {
    let server = NatsServer::start().await;
    let (node, spec) = (Node::join(&server.url()).await, TableSpec::durable("t", 1));
    let changes = vec![Change::put("a", ""), Change::delete("b")];
    open(&node, &spec).await.0.write(changes).await.unwrap();
    let stream = jetstream(&server)
        .await
        .get_stream("isogloss_table_t")
        .await;
    assert!(stream.unwrap().delete_message(2).await.unwrap());
    assert_eq!(open(&node, &spec).await.1.content().len(), 1);
}
