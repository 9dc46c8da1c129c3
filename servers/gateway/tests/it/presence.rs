//! Presence and connections over all nodes, and the webhook that tells of them.

use serde_json::{Value, json};

use crate::cluster::NatsServer;
use crate::pusher::{member, table};
use crate::stub::Inbox;
use crate::support::{Gateway, until};

/// Waits for so many events about a connection, and gives each as its name and its topic or reason.
async fn story(inbox: &Inbox, connection: &Value, count: usize) -> Vec<String> {
    let of_it = || {
        inbox
            .events()
            .into_iter()
            .filter(|it| it["connection"] == *connection)
    };
    until(async || of_it().count() >= count).await;
    let line = |it: Value| {
        let detail = it.get("topic").or(it.get("reason")).and_then(Value::as_str);
        format!(
            "{} {}",
            it["event"].as_str().unwrap(),
            detail.unwrap_or("-")
        )
    };
    of_it().map(line).collect()
}

async fn connection_of(gateway: &Gateway, user: &str) -> Value {
    let answer = gateway
        .get(&format!("connections?user={user}&all_nodes=true"))
        .await;
    answer.json()["connections"][0]["connection"].take()
}

fn webhook(inbox: &Inbox) -> String {
    format!(
        "[webhook]\nurl = '{}'\nsecret = 'hook-secret'\n",
        inbox.url()
    )
}

#[tokio::test]
async fn a_failing_backend_delays_no_client_and_then_hears_all_in_order() {
    let (inbox, pushers) = (Inbox::start(), Inbox::start());
    inbox.refuse(true);
    let gateway = Gateway::start(&(webhook(&inbox) + &table(&pushers))).await;
    let (mut ann, _) = member(&gateway, "ann").await;
    let connection = connection_of(&gateway, "ann").await;
    let room = json!({
        "topic": "presence-a", "dialect": "pusher", "scope": "1", "connections": 1, "users": 1,
        "members": [{"user": "ann", "connection": connection, "info": null}],
    });
    let listed = gateway.get("presence?topic=presence-a").await.json();
    assert_eq!(listed, json!({"rooms": [room], "total": 1}));
    for (query, total) in [
        ("", 1),
        ("prefix=pre", 1),
        ("topic=pre", 0),
        ("tenant=x", 0),
    ] {
        assert_eq!(
            gateway.get(&format!("presence?{query}")).await.json()["total"],
            total
        );
    }
    for query in ["topic=", "topic=a&prefix=a", "limit=0"] {
        assert_eq!(gateway.get(&format!("presence?{query}")).await.status, 400);
    }

    gateway.post("disconnect", json!({"user": "ann"})).await;
    assert_eq!(ann.closed().await, 4200);
    until(async || gateway.metric("webhook_failures_total").await >= 2).await;
    inbox.refuse(false);
    let expected = [
        "connected -",
        "subscribed presence-a",
        "unsubscribed presence-a",
        "disconnected normal",
    ];
    assert_eq!(story(&inbox, &connection, 4).await, expected);
    assert!(inbox.are_all_signed("webhook", "hook-secret"));
    assert_eq!(gateway.metric("webhook_dropped_total").await, 0);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn connections_and_disconnect_cover_all_nodes_only_when_asked() {
    let (inbox, server) = (Inbox::start(), NatsServer::start().await);
    let config = format!("broker = '{}'\n{}", server.url(), table(&inbox));
    let (a, b) = tokio::join!(Gateway::start(&config), Gateway::start(&config));
    let (_near, mut far) = (member(&a, "ann").await, member(&b, "ann").await);
    let count = |answer: Value| {
        (
            answer["connections"].as_array().unwrap().len(),
            answer["silent_nodes"].as_u64(),
        )
    };
    assert_eq!(count(a.get("connections?user=ann").await.json()), (1, None));
    assert_eq!(
        count(a.get("connections?user=ann&all_nodes=true").await.json()),
        (2, Some(0))
    );

    let mut wanted = json!({"user": "ann", "connection": connection_of(&b, "ann").await});
    assert_eq!(
        a.post("disconnect", wanted.clone()).await.json(),
        json!({"disconnected": 0})
    );
    wanted["all_nodes"] = true.into();
    let answer = a.post("disconnect", wanted).await.json();
    assert_eq!(answer, json!({"disconnected": 1, "silent_nodes": 0}));
    assert_eq!(far.0.closed().await, 4200);

    b.signal("STOP").await;
    assert_eq!(
        count(a.get("connections?user=ann&all_nodes=true").await.json()),
        (1, Some(1))
    );
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn the_members_of_a_dead_node_and_of_a_frozen_one_leave_once() {
    let (inbox, pushers, server) = (Inbox::start(), Inbox::start(), NatsServer::start().await);
    let config = format!(
        "broker = '{}'\n{}{}",
        server.url(),
        webhook(&inbox),
        table(&pushers)
    );
    let start = || Gateway::start(&config);
    let (a, b, dead, frozen) = tokio::join!(start(), start(), start(), start());
    let _ghosts = [
        member(&dead, "dead").await,
        member(&frozen, "frozen").await,
        member(&dead, "ann").await,
    ];
    let (mut ann, ids) = member(&a, "ann").await;
    assert_eq!(ids, json!(["dead", "frozen", "ann"]));
    let connections = [
        connection_of(&b, "dead").await,
        connection_of(&b, "frozen").await,
    ];
    for connection in &connections {
        story(&inbox, connection, 2).await;
    }
    until(async || pushers.events().len() == 4).await;

    tokio::join!(dead.signal("KILL"), frozen.signal("STOP"));
    let mut left =
        [ann.json().await, ann.json().await].map(|it| it["data"].as_str().unwrap().to_owned());
    left.sort();
    assert_eq!(left, [r#"{"user_id":"dead"}"#, r#"{"user_id":"frozen"}"#]);
    until(async || pushers.events().len() >= 6).await;
    for connection in &connections {
        let told = story(&inbox, connection, 4).await;
        assert_eq!(
            told[2..],
            ["unsubscribed presence-a", "disconnected node_lost"]
        );
    }
    let (_bob, ids) = member(&b, "bob").await;
    assert_eq!(ids, json!(["ann", "bob"]));
    assert_eq!(ann.json().await["event"], "pusher_internal:member_added");
    let removed = pushers
        .events()
        .into_iter()
        .filter(|it| it["name"] == "member_removed");
    assert_eq!(removed.count(), 2);
}
