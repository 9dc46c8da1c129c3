use serde_json::json;

use crate::support::World;

#[tokio::test(start_paused = true)]
async fn a_departure_waits_and_a_return_cancels_both() {
    let world = World::new();
    let ann = world.subscriber("presence-a", Some("ann")).await;
    assert_eq!(
        world.hooks_within(1).await,
        ["channel_occupied", "member_added ann"]
    );
    drop(ann);
    assert!(world.hooks_within(2).await.is_empty());
    let ann = world.subscriber("presence-a", Some("ann")).await;
    drop(world.subscriber("presence-a", Some("ann")).await);
    assert!(world.hooks_within(10).await.is_empty());
    drop(ann);
    assert!(world.hooks_within(2).await.is_empty());
    assert_eq!(
        world.hooks_within(2).await,
        ["member_removed ann", "channel_vacated"]
    );
}

#[tokio::test(start_paused = true)]
async fn client_events_and_simultaneous_misses_are_reported() {
    let world = World::new();
    let mut ann = world.subscriber("presence-cache-a", Some("ann")).await;
    let _twin = world.subscriber("presence-cache-a", Some("ann")).await;
    assert_eq!(
        world.hooks_within(0).await,
        ["channel_occupied", "member_added ann", "cache_miss"]
    );
    ann.say(json!({"event": "client-x", "channel": "presence-cache-a", "data": {"a": 1}}))
        .await;
    let hook = json!({
        "name": "client_event", "channel": "presence-cache-a", "event": "client-x",
        "data": r#"{"a":1}"#, "socket_id": ann.id, "user_id": "ann",
    });
    assert_eq!(world.whole_hooks(0).await, [hook]);
}

#[tokio::test(start_paused = true)]
async fn a_crowd_is_told_its_count_every_five_seconds() {
    let world = World::with(|it| it.subscription_count(true), |it| it);
    let count = |n: usize| json!({"subscription_count": n}).to_string();
    let mut first = world.connect("key").await;
    assert_eq!(first.subscribe("a", None).await[1]["data"], count(1));
    let mut crowd = Vec::new();
    for _ in 2..=110 {
        crowd.push(world.subscriber("a", None).await);
    }
    assert_eq!(first.data().await, Vec::from_iter((2..=100).map(count)));
    assert_eq!(world.hooks_within(1).await.len(), 1 + 100);
    assert_eq!(world.hooks_within(5).await, ["subscription_count 110"]);
    assert_eq!(first.data().await, [count(110)]);
    assert_eq!(
        first
            .subscribe("presence-a", Some(json!({"user_id": 1})))
            .await
            .len(),
        1
    );
}
