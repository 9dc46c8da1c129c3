//! Brokers as their owners set them up.

use isogloss_core::Revocation;
use isogloss_core::storage::{Change, TableSpec};

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, event, expect, jetstream, soon, until};
use crate::tables::open;

/// A server whose only account has these JetStream limits.
async fn account(limits: &str) -> NatsServer {
    NatsServer::configured(&format!(
        "accounts {{ A {{ jetstream {{ {limits} }}, users: [{{ user: a, password: a }}] }} }}
        no_auth_user: a"
    ))
    .await
}

async fn assert_stores(server: &NatsServer) {
    let node = Node::join(&server.url()).await;
    for spec in [TableSpec::volatile("v", 1), TableSpec::durable("d", 1)] {
        let (table, history) = open(&node, &spec).await;
        table.write(vec![Change::put("k", "v")]).await.unwrap();
        assert_eq!(history.content().len(), 1);
    }
    node.hub.revoke(Revocation::new("t", "u")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn without_memory_storage_volatile_tables_are_files() {
    assert_stores(&NatsServer::limited("max_memory_store: 0").await).await;
    assert_stores(&account("max_memory: 0").await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn streams_get_sizes_where_the_account_wants_them() {
    for limits in ["", "max_file: 32MB", "disk_max_stream_bytes: 1MB"] {
        assert_stores(&account(&format!("max_bytes_required: true, {limits}")).await).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_table_that_fills_the_broker_leaves_room_for_revocations() {
    for server in [
        NatsServer::limited("max_file_store: 4MB").await,
        account("max_file: 4MB").await,
    ] {
        let node = Node::join(&server.url()).await;
        let (table, _) = open(&node, &TableSpec::durable("t", 1)).await;
        let mut count = 0;
        for size in [200_000, 5000] {
            let put = |key: usize| table.write(vec![Change::put(key.to_string(), vec![0; size])]);
            let error = loop {
                match soon(put(count)).await {
                    Ok(()) => count += 1,
                    Err(error) => break error.to_string(),
                }
            };
            assert!(error.contains("storage is full") && count > 8, "{error}");
        }
        for user in 0..50 {
            let revocation = Revocation::new("t", format!("{user:0200}"));
            node.hub.revoke(revocation).await.unwrap();
        }
        table.write(vec![Change::delete("0")]).await.unwrap();
        node.hub.readiness().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn past_the_limit_on_subscriptions_a_node_takes_all_events_for_a_while() {
    let server = NatsServer::configured("max_subscriptions: 50").await;
    let proxy = Proxy::start().await;
    proxy.point_at(server.port);
    let (a, b) = (
        Node::join(&server.url()).await,
        Node::join(&proxy.url()).await,
    );
    let mut bystander = b.subscriber(&["news"]).await;
    let topics: Vec<_> = (0..100).map(|n| format!("t{n}")).collect();
    let keys: Vec<_> = topics.iter().map(String::as_str).collect();
    let flood = async {
        for number in 0..200 {
            a.publish([event("news", number)]).await;
        }
    };
    let (mut greedy, ()) = tokio::join!(b.subscriber(&keys), flood);
    expect(&mut bystander, 0..200).await;
    a.publish(keys.iter().map(|topic| event(topic, topic)))
        .await;
    expect(&mut greedy, &keys).await;
    b.hub.revoke(Revocation::new("t", "u")).await.unwrap();

    drop(greedy);
    soon(async {
        for round in 0.. {
            let unwanted = format!("unwanted-{round}-");
            a.publish([event("other", &unwanted), event("news", round)])
                .await;
            expect(&mut bystander, [round]).await;
            if !proxy.has_seen(&unwanted) {
                break;
            }
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_leaves_no_consumer_behind() {
    let (server, proxy) = (account("max_consumers: 3").await, Proxy::start().await);
    let jetstream = jetstream(&server).await;
    let consumers = async || {
        let stream = jetstream.get_stream("isogloss_table_revocations").await;
        stream.unwrap().cached_info().state.consumer_count
    };
    for _ in 0..4 {
        proxy.point_at(server.port);
        let node = Node::join(&proxy.url()).await;
        let client = node.subscriber(&[]).await;
        proxy.point_at(server.port);
        until(|| client.peer().close_reason().is_some()).await;
        node.ready().await;
        assert_eq!(consumers().await, 1);
        node.nats.close().await;
        assert_eq!(consumers().await, 0);
        assert!(node.hub.readiness().is_err());
    }
}
