//! Events between nodes, with nothing going wrong.

use std::time::Duration;

use isogloss_core::{Json, PublishError};
use isogloss_nats::Nats;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, event, expect, until};

async fn pair() -> (NatsServer, Node, Node) {
    let server = NatsServer::start().await;
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&server.url()).await,
    );
    (server, a, b)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn events_come_once_and_in_order_across_topics_and_nodes() {
    let (_server, a, b) = pair().await;
    let topics = ["x.one", "y", "x.two.deep", "unwanted", "x.one", "zed"];
    let keys = ["x.one", "^x.", "^x.two.", "y", "^z"];
    let mut clients = [a.subscriber(&keys).await, b.subscriber(&keys).await];
    let mut numbers = 0..;
    for round in 0..120 {
        let batch = numbers.by_ref().take(round % 13 + 1);
        let batch: Vec<_> = batch.map(|n: usize| event(topics[n % 6], n)).collect();
        // As a backend behind a load balancer does.
        [&a, &b][round % 2].publish(batch).await;
    }
    a.publish([event("y", "end")]).await;
    for client in &mut clients {
        expect(client, (0..numbers.start).filter(|n| n % 6 != 3)).await;
        expect(client, ["end"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_batch_of_many_topics_is_fanned_out_as_one() {
    let (_server, a, b) = pair().await;
    let topics: Vec<_> = (0..50).map(|n| format!("t{n:02}")).collect();
    let wanted: Vec<_> = topics[..40].iter().map(String::as_str).collect();
    let mut client = b.subscriber(&wanted).await;
    a.publish((0..1000).map(|n| event(&topics[n % 50], n)))
        .await;
    expect(&mut client, (0..1000).filter(|n| n % 50 < 40)).await;
    let fan_outs = || b.hub.stats().dialects[0].publish_latency.count;
    until(|| fan_outs() > 0).await;
    assert_eq!(fan_outs(), 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_receives_only_what_its_clients_want() {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    proxy.point_at(server.port);
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&proxy.url()).await,
    );
    let mut client = b
        .subscriber(&["left", "news", "^shop.", "left", "last"])
        .await;
    a.publish([
        event("news", "wanted-1"),
        event("news", "other-tenant").with_tenant("elsewhere"),
        event("news.local", "other-topic"),
        event("shopping", "other-start"),
        event("left", "other-time"),
        event("shop.cart", "wanted-2"),
    ])
    .await;
    a.publish([event("last", "end")]).await;
    expect(&mut client, ["wanted-1", "wanted-2", "end"]).await;
    assert!(proxy.has_seen("wanted-2") && !proxy.has_seen("other-"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_subscription_gets_all_that_follows_it_and_nothing_earlier() {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    proxy.point_at(server.port);
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&proxy.url()).await,
    );
    proxy.delay(Duration::from_millis(10));
    for round in 0..10 {
        let topic = format!("t{round}");
        let mut first = b.subscriber(&[&topic]).await;
        a.publish([event(&topic, 1)]).await;
        let mut second = b.subscriber(&[&topic]).await;
        a.publish([event(&topic, 2)]).await;
        expect(&mut first, [1, 2]).await;
        expect(&mut second, [2]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn any_name_is_safe_in_a_subject() {
    let (_server, a, b) = pair().await;
    let (long, dots) = ("é".repeat(512), ".".repeat(1024));
    let names = [
        "*",
        ">",
        "a b",
        "a..b",
        ".",
        "\r\nPUB x 0\r\n",
        "\0",
        "$SYS",
        &long,
        &dots,
    ];
    let mut clients = Vec::new();
    for name in names {
        clients.push(b.subscriber_in(name, &[name]).await);
    }
    for tenant in names {
        let events = names.map(|topic| event(topic, topic).with_tenant(tenant));
        a.publish(events).await;
    }
    a.publish(names.map(|name| event(name, "end").with_tenant(name)))
        .await;
    for (client, name) in clients.iter_mut().zip(names) {
        expect(client, [name, "end"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_large_batch_passes_and_too_large_an_event_is_refused_by_name() {
    let server = NatsServer::configured("max_payload: 64KB").await;
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&server.url()).await,
    );
    let mut client = b.subscriber(&["t"]).await;
    let text = |bytes| Json::encode(&"x".repeat(bytes)).unwrap();

    let batch = [
        event("t", "small"),
        event("t", "big").with_old(text(62_000)),
    ];
    let error = a.hub.publish(batch).await.unwrap_err();
    assert!(matches!(
        error,
        PublishError::Invalid {
            index: 1,
            field: "old",
            ..
        }
    ));
    assert!(error.to_string().contains("max_payload"), "{error}");

    a.publish((0..60).map(|n| event("t", n).with_data(text(n * 1020))))
        .await;
    expect(&mut client, 0..60).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_slow_node_makes_publishers_wait_and_cuts_no_one() {
    let server = NatsServer::start().await;
    let fast = Node::join(&server.url()).await;
    let slow = Node::configured(Nats::builder(&server.url()).backlog_bytes(16 << 20)).await;
    *slow.drag.write() = Some(Box::new(|| std::thread::sleep(Duration::from_millis(8))));
    let mut client = slow.subscriber(&["t"]).await;
    let payload = isogloss_core::Bytes::from(vec![0; 200_000]);
    let flood = (0..250).map(|n| event("t", n).with_bytes(payload.clone()));
    tokio::join!(fast.publish(flood), expect(&mut client, 0..250));
}
