use std::time::Duration;

use isogloss_core::{CloseReason, Event, Json, Revocation};
use isogloss_pusher::App;
use serde_json::{Value, json};

use crate::support::{World, sign};

fn outside(topic: &str, meta: Value) -> Event {
    let event = Event::new(topic).with_data(Json::parse(r#"{"a":1}"#).unwrap());
    event.with_meta(Json::encode(&meta).unwrap())
}

#[test]
fn signs_as_the_description_does() {
    let app = App::new("1", "key", "secret");
    assert_eq!(
        app.signer().authorize("1.2", "private-a", None),
        "key:e4a24e9f55fb2255d2b72f4f6cae13115b47c7ab08b39ea51c52f98fd8cb4db1"
    );
    assert!(!format!("{app:?} {:?}", app.signer()).contains("\"secret\""));
}

#[tokio::test(start_paused = true)]
async fn closes_say_whether_to_come_back() {
    let world = World::with(|it| it, |it| it.limits(|it| it.connections(1)));
    let first = world.connect("key").await;
    for (key, code) in [("nope", 4001), ("key", 4100)] {
        let mut client = world.server.connect(&format!("/app/{key}")).await.unwrap();
        assert_eq!(client.json::<Value>().await["data"]["code"], code);
        assert_eq!(client.closed().await.code(), code);
    }
    drop(first);
    tokio::time::sleep(Duration::from_secs(1)).await;
    use CloseReason::{Shutdown, Slow, TryAgain, Unresponsive};
    for (reason, code) in [
        (Shutdown, 4200),
        (Slow, 4100),
        (TryAgain, 4100),
        (Unresponsive, 4201),
    ] {
        let mut client = world.connect("key").await;
        client.socket.peer().close(reason);
        assert_eq!(client.socket.closed().await.code(), code);
    }
}

#[tokio::test(start_paused = true)]
async fn bad_frames_get_an_error_and_leave_the_socket_open() {
    let mut client = World::new().connect("key").await;
    let subscribe = |data| json!({"event": "pusher:subscribe", "data": data});
    for frame in [
        json!(7),
        json!({"event": "x"}),
        subscribe(json!(null)),
        subscribe(json!({"channel": 1})),
    ] {
        assert_eq!(client.say(frame).await[0]["event"], "pusher:error");
    }
    for channel in ["".into(), "a b".into(), "é".into(), "a".repeat(201)] {
        let answer = client.say(subscribe(json!({"channel": channel}))).await;
        assert_eq!(answer[0]["data"]["status"], 400);
    }
    let answer = client.say(subscribe(json!(r#"{"channel":"a"}"#))).await;
    let succeeded =
        json!({"event": "pusher_internal:subscription_succeeded", "channel": "a", "data": "{}"});
    assert_eq!(answer, [succeeded]);
    let pong = json!({"event": "pusher:pong", "data": "{}"});
    assert_eq!(client.say(json!({"event": "pusher:ping"})).await, [pong]);
}

#[tokio::test(start_paused = true)]
async fn a_signature_is_for_one_socket_channel_and_member() {
    let world = World::new();
    let mut client = world.connect("key").await;
    let (id, member) = (client.id.clone(), r#"{"user_id":1}"#);
    for (channel, auth) in [
        ("private-a", String::new()),
        (
            "private-a",
            format!("key:{}", sign(&format!("1.2:private-a:{member}"))),
        ),
        (
            "private-a",
            format!("key:{}", sign(&format!("{id}:private-b:{member}"))),
        ),
        (
            "private-a",
            format!("other:{}", sign(&format!("{id}:private-a:{member}"))),
        ),
        (
            "presence-a",
            format!("key:{}", sign(&format!("{id}:presence-a"))),
        ),
        ("#server-to-user-1", String::new()),
    ] {
        let data = json!({"channel": channel, "auth": auth, "channel_data": member});
        let answer = client
            .say(json!({"event": "pusher:subscribe", "data": data}))
            .await;
        assert_eq!(answer[0]["event"], "pusher:subscription_error");
        assert_eq!(answer[0]["data"]["status"], 401);
    }
    assert_eq!(client.socket.peer().subscriptions(), 0);
}

#[tokio::test(start_paused = true)]
async fn apps_share_only_outside_events_and_public_channels_only_public_ones() {
    let world = World::with(|it| it.share(true), |it| it);
    let (mut own, mut other) = (world.connect("key").await, world.connect("other").await);
    for channel in ["news", "private-a", "news"] {
        own.subscribe(channel, None).await;
        other.subscribe(channel, None).await;
    }
    world.trigger("news", "not JSON").await;
    assert_eq!(
        own.frames().await,
        [json!({"event": "e", "channel": "news", "data": "not JSON"})]
    );
    let events = [
        outside("news", json!({})),
        outside(
            "private-a",
            json!({"event": "pusher_internal:member_added"}),
        ),
        outside("private-a", json!({})).with_tenant("foreign"),
        outside("private-a", json!({})).with_audience(["ann"]),
        outside("private-a", json!({})),
        outside("news", json!({"event": "hi", "public": true})),
    ];
    world.hub.publish(events).await.unwrap();
    let expected = [("message", "private-a"), ("hi", "news")]
        .map(|(event, channel)| json!({"event": event, "channel": channel, "data": r#"{"a":1}"#}));
    assert_eq!(own.frames().await, expected);
    assert_eq!(other.frames().await, expected);

    own.say(json!({"event": "pusher:unsubscribe", "data": {"channel": "news"}}))
        .await;
    world.trigger("news", "late").await;
    assert!(own.frames().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn members_are_users_and_not_sockets() {
    let world = World::with(|it| it, |it| it.max_members(2));
    let mut ann = world.subscriber("presence-a", Some("ann")).await;
    let (mut first, mut second) = (world.connect("key").await, world.connect("key").await);
    first
        .subscribe(
            "presence-a",
            Some(json!({"user_id": 7, "user_info": {"n": 1}})),
        )
        .await;
    let answer = second
        .subscribe("presence-a", Some(json!({"user_id": "7", "user_info": 2})))
        .await;
    let list = r#"{"presence":{"ids":["ann","7"],"hash":{"7":{"n":1},"ann":null},"count":2}}"#;
    assert_eq!((answer.len(), &answer[0]["data"]), (1, &json!(list)));
    let mut third = world.connect("key").await;
    let answer = third
        .subscribe("presence-a", Some(json!({"user_id": 8})))
        .await;
    assert_eq!(answer[0]["data"]["type"], "LimitReached");
    let mut foreign = world.connect("other").await;
    let answer = foreign
        .subscribe("presence-a", Some(json!({"user_id": 9})))
        .await;
    assert!(
        answer[0]["data"]
            .as_str()
            .unwrap()
            .contains(r#""ids":["9"]"#)
    );

    drop(first);
    assert_eq!(ann.data().await, [r#"{"user_id":"7","user_info":{"n":1}}"#]);
    drop(second);
    let removed = json!({"event": "pusher_internal:member_removed", "channel": "presence-a", "data": r#"{"user_id":"7"}"#});
    assert_eq!(ann.frames().await, [removed]);
    assert!(foreign.frames().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn client_events_go_to_the_others_within_their_limits() {
    let world = World::with(
        |it| it,
        |it| it.client_events_per_second(5).max_event_bytes(20),
    );
    let mut sender = world.subscriber("presence-a", Some("ann")).await;
    let mut twin = world.subscriber("presence-a", Some("ann")).await;
    sender.subscribe("news", None).await;
    let event = |channel, data| json!({"event": "client-x", "channel": channel, "data": data, "user_id": "eve"});
    assert!(
        sender
            .say(event("presence-a", json!({"a": 1})))
            .await
            .is_empty()
    );
    let relayed =
        json!({"event": "client-x", "channel": "presence-a", "data": {"a": 1}, "user_id": "ann"});
    assert_eq!(twin.frames().await, [relayed]);
    for (channel, data) in [("news", 1), ("private-b", 1), ("presence-a", 21)] {
        let answer = sender.say(event(channel, json!("x".repeat(data)))).await;
        assert_eq!(answer[0]["data"]["code"], 4301);
    }
    for (pause, refusals) in [(0, 0), (0, 1), (1, 0)] {
        tokio::time::sleep(Duration::from_secs(pause)).await;
        assert_eq!(
            sender.say(event("presence-a", json!(1))).await.len(),
            refusals
        );
    }
    assert_eq!(twin.data().await, [1, 1]);
    let mut foreign = world.connect("other").await;
    foreign.subscribe("private-a", None).await;
    assert_eq!(
        foreign.say(event("private-a", json!(1))).await[0]["data"]["code"],
        4301
    );
}

#[tokio::test(start_paused = true)]
async fn a_cache_keeps_the_last_published_event_for_those_who_may_see_it() {
    let world = World::new();
    let newcomer = async |key, channel| {
        world
            .connect(key)
            .await
            .subscribe(channel, None)
            .await
            .remove(1)
    };
    let miss = |channel| json!({"event": "pusher:cache_miss", "channel": channel});
    world.trigger("private-cache-a", "old").await;
    world.trigger("private-cache-a", "new").await;
    let mut client = world.subscriber("private-cache-a", None).await;
    client
        .say(json!({"event": "client-x", "channel": "private-cache-a", "data": 1}))
        .await;
    assert_eq!(newcomer("key", "private-cache-a").await["data"], "new");
    assert_eq!(
        newcomer("other", "private-cache-a").await,
        miss("private-cache-a")
    );
    let (_, answer) = world
        .call("channels/private-cache-a?info=cache", None)
        .await;
    assert!(answer["cache"]["data"] == "new" && answer["cache"]["ttl"].as_u64() > Some(1700));

    let for_ann = outside("private-cache-a", json!({})).with_audience(["ann"]);
    world
        .hub
        .publish([for_ann, outside("cache-b", json!({}))])
        .await
        .unwrap();
    assert_eq!(newcomer("key", "private-cache-a").await["data"], "new");
    assert_eq!(newcomer("key", "cache-b").await, miss("cache-b"));
}

#[tokio::test(start_paused = true)]
async fn a_socket_signs_in_as_one_user_and_is_found_as_each_of_its_members() {
    let world = World::new();
    let mut client = world.subscriber("presence-a", Some("ann")).await;
    assert_eq!(client.sign_in("7").await["event"], "pusher:signin_success");
    assert_eq!(client.sign_in("8").await["data"]["code"], 4009);
    let forged =
        json!({"event": "pusher:signin", "data": {"auth": "key:00", "user_data": r#"{"id":"7"}"#}});
    assert_eq!(client.say(forged).await[0]["data"]["code"], 4009);
    assert_eq!(
        client.subscribe("#server-to-user-8", None).await[0]["data"]["status"],
        401
    );
    client.subscribe("#server-to-user-7", None).await;
    let answer = client.subscribe("presence-b", None).await;
    assert!(
        answer[0]["data"]
            .as_str()
            .unwrap()
            .contains(r#""hash":{"7":[1]}"#)
    );

    world.trigger("#server-to-user-7", "hi").await;
    let to = |user| outside("presence-a", json!({})).with_audience([user]);
    world.hub.publish(["ann", "7", "8"].map(to)).await.unwrap();
    assert_eq!(client.frames().await.len(), 3);

    let mut earlier = world.connect("key").await;
    world
        .hub
        .revoke(Revocation::new("default", "ann"))
        .await
        .unwrap();
    assert_eq!(client.frames().await[0]["data"]["code"], 4009);
    assert_eq!(client.socket.closed().await.code(), 4009);
    assert_eq!(earlier.sign_in("ann").await["data"]["code"], 4009);
    assert_eq!(earlier.socket.closed().await.code(), 4100);
}
