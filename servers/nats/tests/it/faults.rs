//! Whatever may have cost a client an event closes it, and then mends itself.

use isogloss_core::{PublishError, Revocation};
use isogloss_nats::Nats;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, TRY_AGAIN, event, expect, soon};

async fn assert_works(publisher: &Node, receiver: &Node) {
    tokio::join!(publisher.ready(), receiver.ready());
    let mut client = receiver.subscriber(&["t"]).await;
    publisher.publish([event("t", "again")]).await;
    expect(&mut client, ["again"]).await;
}

async fn assert_refuses(node: &Node) {
    let published = soon(node.hub.publish([event("t", "lost")])).await;
    assert!(matches!(published, Err(PublishError::Unavailable(_))));
    assert!(
        node.hub
            .readiness()
            .unwrap_err()
            .to_string()
            .contains("NATS")
    );
    assert!(node.hub.revoke(Revocation::new("t", "u")).await.is_err());
    assert_eq!(
        node.server
            .connect("/")
            .await
            .map(drop)
            .unwrap_err()
            .status(),
        503
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_dead_broker_is_loud_and_its_return_mends_all() {
    let mut server = NatsServer::start().await;
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&server.url()).await,
    );
    let mut client = b.subscriber(&["t"]).await;
    server.kill();
    assert_refuses(&a).await;
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
    server.restart().await;
    assert_works(&a, &b).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_frozen_broker_acknowledges_nothing() {
    let server = NatsServer::start().await;
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&server.url()).await,
    );
    let mut client = b.subscriber(&["t"]).await;
    let mut latecomer = b.subscriber(&[]).await;
    server.freeze();
    tokio::join!(assert_refuses(&a), soon(latecomer.send("new")));
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
    assert_eq!(soon(latecomer.closed()).await.code(), TRY_AGAIN);
    server.thaw();
    assert_works(&a, &b).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_connection_that_returns_at_once_still_closes_its_clients() {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    proxy.point_at(server.port);
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&proxy.url()).await,
    );
    let (mut unharmed, mut cut) = (a.subscriber(&["t"]).await, b.subscriber(&["t"]).await);
    proxy.swallow();
    a.publish([event("t", "swallowed")]).await;
    crate::support::until(|| proxy.has_seen("swallowed")).await;
    proxy.point_at(server.port);
    for number in 0..50 {
        a.publish([event("t", number)]).await;
    }
    assert_eq!(soon(cut.closed()).await.code(), TRY_AGAIN);
    expect(&mut unharmed, ["swallowed"]).await;
    expect(&mut unharmed, 0..50).await;
    assert_works(&a, &b).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_that_falls_too_far_behind_closes_its_clients() {
    let server = NatsServer::start().await;
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&server.url()).await,
    );
    let stuck = Node::configured(Nats::builder(&server.url()).backlog_bytes(50_000)).await;
    let mut client = stuck.subscriber(&["t"]).await;
    let (peer, hub) = (client.peer().clone(), stuck.hub.clone());
    let (report, mut reports) = tokio::sync::mpsc::unbounded_channel();
    *stuck.drag.write() = Some(Box::new(move || {
        report.send(hub.readiness()).unwrap();
        while peer.close_reason().is_none() && !report.is_closed() {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        let _ = report.send(hub.readiness());
    }));
    a.publish([event("t", 1).with_bytes(vec![0; 60_000])]).await;
    soon(reports.recv()).await.unwrap().unwrap();
    b.publish([event("t", 2)]).await;
    let cause = soon(reports.recv()).await.unwrap().unwrap_err();
    assert!(cause.to_string().contains("behind"), "{cause}");
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
    *stuck.drag.write() = None;
    assert_works(&a, &stuck).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn an_event_that_cannot_be_read_counts_as_missed() {
    let server = NatsServer::start().await;
    let node = Node::join(&server.url()).await;
    let mut client = node.subscriber(&["t"]).await;
    let newer_release = async_nats::connect(server.url()).await.unwrap();
    let envelope = vec![2, 0x90].into();
    newer_release
        .publish("isogloss.event.default.t", envelope)
        .await
        .unwrap();
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
    assert_works(&node, &node).await;
}
