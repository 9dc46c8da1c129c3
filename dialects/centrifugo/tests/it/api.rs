use isogloss_centrifugo::Switch::*;
use serde_json::json;

use crate::support::{World, in_seconds};

#[tokio::test(start_paused = true)]
async fn bad_requests_get_a_status_or_an_error_and_do_nothing() {
    let world = World::new(&[]);
    let mut client = world.subscriber("ann", "a:1").await;
    assert_eq!(
        world
            .call("batch", json!({"commands": [], "other": 1}))
            .await,
        107
    );
    for (header, body, status) in [
        (("x-api-key", "wrong"), "{}", 401),
        (("authorization", "Bearer key"), "{}", 401),
        (("authorization", "apikey key"), "{", 400),
        (("x-api-key", "key"), "[]", 400),
        (("x-api-key", "key"), "\u{feff}{}\r\n", 200),
    ] {
        assert_eq!(world.post("publish", header, body.into()).await.0, status);
    }
    for (method, body, code) in [
        ("publish", json!({"channel": "a:1"}), 107),
        ("publish", json!({"data": 1}), 107),
        ("publish", json!({"channel": "a:1", "b64data": "?"}), 107),
        (
            "publish",
            json!({"channel": "a:1", "data": 1, "version": 2}),
            107,
        ),
        ("publish", json!({"channel": "b:1", "data": 1}), 102),
        ("broadcast", json!({"data": 1}), 107),
        ("history", json!({"channel": "plain"}), 108),
        ("presence", json!({"channel": "a:1"}), 108),
        ("channels", json!({"pattern": "[a]"}), 107),
        (
            "disconnect",
            json!({"user": "ann", "disconnect": {"code": 1005}}),
            107,
        ),
    ] {
        assert_eq!(world.call(method, body).await, code, "{method}");
    }
    assert!(client.pushes().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn broadcasts_and_batches_answer_in_order_and_a_key_counts_for_each_channel() {
    let world = World::new(&[]);
    let mut client = world.connect(json!({"channels": ["a:1", "plain"]})).await;
    let first = world
        .call(
            "publish",
            json!({"channel": "a:1", "data": 1, "idempotency_key": "k"}),
        )
        .await;
    let broadcast = json!({"channels": ["a:1", "b:1", "plain"], "data": 2, "idempotency_key": "k", "delta": false});
    let unknown = json!({"error": {"code": 102, "message": "unknown channel"}});
    let responses = json!({"responses": [{"result": first}, unknown, {"result": {}}]});
    for _ in 0..2 {
        assert_eq!(world.call("broadcast", broadcast.clone()).await, responses);
    }
    let commands = json!([{"broadcast": {"channels": ["plain", "b:1", "a:1"], "b64data": "Mw=="}}, {"info": {}}, {"history": {"channel": "b:1"}}]);
    let replies = world.call("batch", json!({"commands": commands})).await["replies"].take();
    assert_eq!(
        replies[0]["broadcast"]["responses"][2]["result"]["offset"],
        2
    );
    assert_eq!(
        (&replies[1]["error"]["code"], &replies[2]),
        (&json!(104), &unknown)
    );
    assert_eq!(client.data().await, [1, 2, 3, 3]);
}

#[tokio::test(start_paused = true)]
async fn presence_and_channels_write_their_zeros() {
    let world = World::new(&[Presence]);
    let asked = json!({"channel": "a:1"});
    assert_eq!(
        world.call("presence", asked.clone()).await,
        json!({"presence": {}})
    );
    assert_eq!(
        world.call("presence_stats", asked.clone()).await,
        json!({"num_clients": 0, "num_users": 0})
    );
    let client = world
        .connect(json!({"channels": ["a:1", "plain"], "info": 1}))
        .await;
    let entry = json!({"user": "", "client": client.id, "conn_info": 1});
    assert_eq!(
        world.call("presence", asked).await["presence"][client.id.as_str().unwrap()],
        entry
    );
    let one = json!({"num_clients": 1});
    assert_eq!(
        world.call("channels", json!({})).await,
        json!({"channels": {"a:1": one, "plain": one}})
    );
    assert_eq!(
        world.call("channels", json!({"pattern": "?l*"})).await,
        json!({"channels": {"plain": one}})
    );
}

#[tokio::test(start_paused = true)]
async fn a_user_s_connections_are_subscribed_unsubscribed_and_disconnected() {
    let world = World::new(&[]);
    let (mut one, mut two) = (
        world.subscriber("ann", "a:1").await,
        world.subscriber("ann", "a:1").await,
    );
    let mut bob = world.subscriber("bob", "a:1").await;
    let subscribe = json!({"user": "ann", "client": one.id, "channel": "plain", "data": 5});
    assert_eq!(world.call("subscribe", subscribe).await, json!({}));
    world.publish("plain", 1).await;
    let pushes = [
        json!({"channel": "plain", "subscribe": {"data": 5}}),
        json!({"channel": "plain", "pub": {"data": 1}}),
    ];
    assert_eq!(one.pushes().await, pushes);

    world.call("unsubscribe", json!({"user": "ann"})).await;
    world.publish("a:1", 2).await;
    let dismissed = |channel| json!({"channel": channel, "unsubscribe": {"code": 2000, "reason": "server unsubscribe"}});
    assert_eq!(one.pushes().await, ["a:1", "plain"].map(dismissed));
    assert_eq!(two.pushes().await, [dismissed("a:1")]);
    assert_eq!(bob.data().await, [2]);

    let custom = json!({"code": 4001, "reason": "moved"});
    world
        .call(
            "disconnect",
            json!({"user": "ann", "whitelist": [two.id], "disconnect": custom}),
        )
        .await;
    assert_eq!(one.socket.closed().await.text(), "moved");
    world.call("disconnect", json!({"user": "ann"})).await;
    assert_eq!(two.idle().await, 3503);
    world
        .call(
            "subscribe",
            json!({"user": "bob", "channel": "plain", "expire_at": in_seconds(5)}),
        )
        .await;
    assert_eq!(
        (bob.idle().await["channel"].take(), bob.idle().await),
        (json!("plain"), json!(3006))
    );
}
