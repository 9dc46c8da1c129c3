use isogloss_centrifugo::Switch::*;
use isogloss_core::Event;
use serde_json::{Value, json};

use crate::support::{World, data_of, token};

async fn recover(world: &World, mut from: Value) -> Value {
    (from["channel"], from["recover"]) = ("a:1".into(), true.into());
    world
        .connect(json!({"sub": "ann"}))
        .await
        .ask("subscribe", from)
        .await
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_recovered_whole_or_not_at_all() {
    let world = World::new(&[ForceRecovery]);
    let mut client = world.connect(json!({"sub": "ann"})).await;
    let first = client.ask("subscribe", json!({"channel": "a:1"})).await;
    let epoch = &first["epoch"];
    assert_eq!(
        first,
        json!({"recoverable": true, "positioned": true, "epoch": epoch})
    );
    for n in 1..=302 {
        assert_eq!(
            world.publish("a:1", n).await,
            json!({"offset": n, "epoch": epoch})
        );
    }
    let unkept = json!({"channel": "a:1", "data": 0, "skip_history": true, "tags": {"k": "v"}});
    assert_eq!(world.call("publish", unkept).await, json!({}));
    let pushes = client.pushes().await;
    assert_eq!(pushes[301]["pub"], json!({"data": 302, "offset": 302}));
    assert_eq!(pushes[302]["pub"], json!({"data": 0, "tags": {"k": "v"}}));

    for (offset, epoch, missed) in [
        (2, epoch, Some(3..303)),
        (301, &json!(""), Some(302..303)),
        (302, epoch, Some(0..0)),
        (1, epoch, None),
        (303, epoch, None),
        (301, &json!("other"), None),
    ] {
        let result = recover(&world, json!({"offset": offset, "epoch": epoch})).await;
        assert_eq!(
            (&result["was_recovering"], &result["epoch"]),
            (&json!(true), &first["epoch"])
        );
        assert_eq!(result["recovered"] == true, missed.is_some());
        assert_eq!(
            result["offset"],
            if missed.is_some() { offset } else { 302 }
        );
        assert_eq!(data_of(&result), Vec::from_iter(missed.unwrap_or_default()));
    }
    world
        .call("history_remove", json!({"channel": "a:1"}))
        .await;
    assert_eq!(
        recover(&world, json!({"offset": 301, "flag": 2})).await,
        112
    );
    assert_eq!(
        recover(&world, json!({"offset": 302, "flag": 2})).await["recovered"],
        true
    );
}

#[tokio::test(start_paused = true)]
async fn a_cache_gives_its_top_to_whoever_lacks_it() {
    let world = World::new(&[ForceRecovery, CacheRecovery]);
    assert_ne!(recover(&world, json!({})).await["recovered"], true);
    world.publish("a:1", 1).await;
    let top = world.publish("a:1", 2).await;
    for (from, expected) in [
        (json!({}), &[2][..]),
        (json!({"offset": 2, "epoch": "other"}), &[2]),
        (top.clone(), &[]),
    ] {
        let result = recover(&world, from).await;
        assert!(result["recovered"] == true && data_of(&result) == expected);
    }
    world
        .call("history_remove", json!({"channel": "a:1"}))
        .await;
    assert_eq!(recover(&world, top).await["recovered"], true);
    assert_ne!(
        recover(&world, json!({"offset": 1})).await["recovered"],
        true
    );
}

#[tokio::test(start_paused = true)]
async fn a_client_may_ask_for_recovery_only_where_that_is_allowed() {
    for (switches, expected) in [
        (&[][..], [false, false]),
        (&[AllowPositioning], [false, true]),
        (&[AllowRecovery], [true, true]),
        (&[AllowHistoryForSubscriber], [true, true]),
    ] {
        let result = recover(
            &World::new(switches),
            json!({"recoverable": true, "positioned": true}),
        )
        .await;
        assert_eq!(
            ["recoverable", "positioned"].map(|it| result[it] == true),
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn server_side_subscriptions_are_recovered_in_connect() {
    let world = World::new(&[ForceRecovery]);
    let seen = world.publish("$a:1", 1).await;
    world.publish("$a:1", 2).await;
    let from = json!({"recover": true, "offset": 1, "epoch": seen["epoch"]});
    let token = token(json!({"sub": "ann", "subs": {"$a:1": {"data": 7}}}));
    let asked = json!({"token": token, "subs": {"$a:1": from, "$a:2": from, "a:3": {}, "b:4": {}}});
    let subs = world.socket().await.ask("connect", asked).await["subs"].take();
    assert_eq!(
        Vec::from_iter(subs.as_object().unwrap().keys()),
        ["$a:1", "a:3"]
    );
    assert_eq!(
        (data_of(&subs["$a:1"]), &subs["$a:1"]["data"]),
        (vec![2], &json!(7))
    );
}

#[tokio::test(start_paused = true)]
async fn history_is_read_in_both_directions() {
    let world = World::new(&[AllowHistoryForClient]);
    let empty = world.call("history", json!({"channel": "a:1"})).await;
    assert_eq!(
        empty,
        json!({"publications": [], "offset": 0, "epoch": empty["epoch"]})
    );
    for n in 1..=305 {
        world.publish("a:1", n).await;
    }
    let since = json!({"offset": 3, "epoch": empty["epoch"]});
    for (mut asked, expected) in [
        (json!({}), vec![]),
        (json!({"limit": 2}), vec![1, 2]),
        (json!({"limit": 2, "reverse": true}), vec![305, 304]),
        (json!({"limit": 2, "since": since}), vec![4, 5]),
        (
            json!({"limit": -1, "since": since, "reverse": true}),
            vec![2, 1],
        ),
        (json!({"limit": -1}), Vec::from_iter(1..=305)),
    ] {
        asked["channel"] = "a:1".into();
        assert_eq!(data_of(&world.call("history", asked).await), expected);
    }
    let mut client = world.connect(json!({"sub": "ann"})).await;
    assert_eq!(
        data_of(
            &client
                .ask("history", json!({"channel": "a:1", "limit": -1}))
                .await
        )
        .len(),
        300
    );
    assert_eq!(
        client
            .ask(
                "history",
                json!({"channel": "a:1", "since": {"epoch": "other"}})
            )
            .await,
        112
    );
}

#[tokio::test(start_paused = true)]
async fn hidden_events_use_up_no_limit() {
    let world = World::new(&[ForceRecovery, AllowHistoryForSubscriber]);
    world.publish("a:1", 1).await;
    let hidden = (0..350).map(|_| Event::new("a:1").with_audience(["bob"]));
    world.hub.publish(hidden).await.unwrap();
    assert_eq!(data_of(&recover(&world, json!({})).await), [1]);
    let mut client = world.subscriber("ann", "a:1").await;
    let latest = json!({"channel": "a:1", "limit": 1, "reverse": true});
    assert_eq!(data_of(&client.ask("history", latest.clone()).await), [1]);
    let page = world.call("history", latest).await;
    assert_eq!(page["publications"], json!([{"data": null, "offset": 351}]));
}

#[tokio::test(start_paused = true)]
async fn one_reply_holds_a_bounded_number_of_bytes() {
    let world = World::new(&[ForceRecovery, AllowHistoryForSubscriber]);
    for (channel, count) in [("a:1", 10), ("a:2", 10), ("a:3", 20)] {
        let body = json!({"channel": channel, "data": "x".repeat(500_000)});
        for _ in 0..count {
            world.call("publish", body.clone()).await;
        }
    }
    let subs = json!({"a:1": {"recover": true}, "a:2": {"recover": true}});
    let asked = json!({"token": token(json!({"sub": "ann"})), "subs": subs});
    let result = world.socket().await.ask("connect", asked).await;
    assert_eq!(result["subs"]["a:1"]["recovered"], true);
    assert_eq!(result["subs"]["a:2"].get("recovered"), None);
    assert_eq!(result["subs"]["a:2"]["offset"], 10);

    let mut client = world.subscriber("ann", "a:3").await;
    let page = client
        .ask("history", json!({"channel": "a:3", "limit": -1}))
        .await;
    assert_eq!(page["publications"].as_array().unwrap().len(), 16);
}
