use isogloss_core::http::{Handshake, Refusal};
use isogloss_core::testing::TestServer;
use isogloss_core::*;
use serde_json::json;

use crate::support::World;

#[tokio::test(start_paused = true)]
async fn a_request_needs_its_key_signature_digest_and_time() {
    let world = World::new();
    let body = r#"{"name":"hi","channel":"news","data":"{\"n\":1}"}"#;
    let query = "auth_key=key&auth_timestamp=1800000000&auth_version=1.0&body_md5=d9b6c14b6c56235ff95064ad130b400e";
    let signature = "3523bd9ac8d8da29b981ce44bc6cad976bc6a689d8889557fe59c6c58369b414";
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let fresh = query.replace("1800000000", &now.to_string());
    let signed = |query: &str| {
        let signature = crate::support::sign(&format!("POST\n/apps/1/events\n{query}"));
        format!("/apps/1/events?{query}&auth_signature={signature}")
    };
    assert!(signed(query).ends_with(signature));
    for (uri, body, status, part) in [
        (signed(&fresh), body, 200, "{}"),
        (signed(&fresh), "{}", 401, "body_md5"),
        (
            signed(fresh.split("&body").next().unwrap()),
            body,
            401,
            "body_md5",
        ),
        (
            signed(&query.replace("1800000000", &(now - 601).to_string())),
            body,
            401,
            "auth_timestamp",
        ),
        (
            signed(&fresh).replace("1.0", "1.1"),
            body,
            401,
            "auth_signature",
        ),
        (
            signed(&fresh).replace("apps/1", "apps/2"),
            body,
            401,
            "auth_key",
        ),
        (
            signed(&fresh).replace("apps/1", "apps/3"),
            body,
            404,
            "no app",
        ),
    ] {
        let answer = world.request("POST", &uri, body).await;
        assert!(
            answer.0 == status && answer.1.to_string().contains(part),
            "{answer:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_checked_whole_keeps_its_order_and_spares_a_socket() {
    let world = World::new();
    let (mut a, mut b) = (
        world.subscriber("a", None).await,
        world.subscriber("a", None).await,
    );
    a.subscribe("cache-b", None).await;
    let event = |channel: &str, data: &str| json!({"name": "e", "channel": channel, "data": data});
    let with = |field: &str, value| {
        let mut event = event("a", "x");
        event[field] = value;
        event
    };
    for (bad, status) in [
        (with("data", json!({})), 400),
        (with("name", json!("pusher:error")), 400),
        (with("name", json!("")), 400),
        (with("channel", json!("a b")), 400),
        (with("channels", json!(["b"])), 400),
        (with("socket_id", json!("1")), 400),
        (with("data", json!("x".repeat(102_401))), 413),
    ] {
        let answer = world
            .call(
                "batch_events",
                Some(json!({"batch": [event("a", "0"), bad]})),
            )
            .await;
        assert_eq!(answer.0, status, "{answer:?}");
    }
    let many = Vec::from_iter((0..101).map(|n| n.to_string()));
    assert_eq!(
        world
            .call("events", Some(with("channels", json!(many))))
            .await
            .0,
        400
    );

    let batch = [
        event("a", "1"),
        event("cache-b", "2"),
        with("socket_id", json!(b.id)),
        with("info", json!("subscription_count,user_count")),
    ];
    let answer = world
        .call("batch_events", Some(json!({"batch": batch})))
        .await;
    assert_eq!(
        answer.1,
        json!({"batch": [{}, {}, {}, {"subscription_count": 2}]})
    );
    assert_eq!(a.data().await, ["1", "2", "x", "x"]);
    assert_eq!(b.data().await, ["1", "x"]);
}

#[tokio::test(start_paused = true)]
async fn channels_and_their_users_are_listed_for_one_app() {
    let world = World::new();
    assert_eq!(
        world.call("channels", None).await.1,
        json!({"channels": {}})
    );
    let mut foreign = world.connect("other").await;
    foreign.subscribe("secret", None).await;
    let mut clients = vec![world.subscriber("news", None).await];
    for user in ["7", "7", "8"] {
        clients.push(world.subscriber("presence-a", Some(user)).await);
    }
    for (route, answer) in [
        (
            "channels",
            json!({"channels": {"news": {}, "presence-a": {}}}),
        ),
        (
            "channels?filter_by_prefix=presence-&info=user_count",
            json!({"channels": {"presence-a": {"user_count": 2}}}),
        ),
        (
            "channels/presence-a?info=user_count%2Csubscription_count",
            json!({"occupied": true, "user_count": 2, "subscription_count": 3}),
        ),
        (
            "channels/secret?info=cache",
            json!({"occupied": false, "cache": null}),
        ),
        (
            "channels/presence-a/users",
            json!({"users": [{"id": "7"}, {"id": "8"}]}),
        ),
    ] {
        assert_eq!(world.call(route, None).await, (200, answer));
    }
    for route in [
        "channels?info=user_count",
        "channels/news?info=user_count",
        "channels/news/users",
    ] {
        assert_eq!(world.call(route, None).await.0, 400);
    }
}

#[tokio::test(start_paused = true)]
async fn terminating_closes_only_sockets_that_are_signed_in_to_that_app() {
    let world = World::new();
    let member = world.subscriber("presence-a", Some("7")).await;
    let (mut own, mut foreign) = (world.connect("key").await, world.connect("other").await);
    own.sign_in("7").await;
    foreign.sign_in("7").await;
    assert_eq!(
        world
            .call("users/7/terminate_connections", Some(json!({})))
            .await,
        (200, json!({}))
    );
    assert_eq!(own.frames().await[0]["data"]["code"], 4009);
    assert_eq!(own.socket.closed().await.code(), 4009);
    assert!(
        [member, foreign]
            .iter()
            .all(|it| it.socket.peer().close_reason().is_none())
    );
    assert_eq!(
        world.connect("key").await.sign_in("7").await["event"],
        "pusher:signin_success"
    );
}

/// Another dialect, which is sent every event's `data` and `meta`.
struct Everything;
struct Listening(#[expect(dead_code)] Feed);

#[async_trait]
impl Dialect for Everything {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("everything")
    }

    async fn accept(&self, _: &mut Handshake, peer: &Peer) -> Result<Box<dyn Session>, Refusal> {
        let mut feed = peer.admit(Principal::anonymous(DEFAULT_TENANT))?.feed();
        feed.subscribe(Key::prefix("")).await?;
        Ok(Box::new(Listening(feed)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        frame
            .push_json(&(event.data(), event.is_public()))
            .map(drop)
    }
}

#[async_trait]
impl Session for Listening {
    async fn message(&mut self, _: &Peer, _: Message) {}
}

#[tokio::test(start_paused = true)]
async fn other_dialects_get_only_what_a_sharing_app_s_backend_sends() {
    let sharing = World::with(|it| it.share(true), |it| it);
    for (world, expected) in [
        (World::new(), &[][..]),
        (sharing, &["[[1],true]", r#"["text",false]"#]),
    ] {
        let mut stranger = TestServer::new(&world.hub, Everything)
            .connect("/")
            .await
            .unwrap();
        let mut client = world.subscriber("presence-a", Some("7")).await;
        client
            .say(json!({"event": "client-x", "channel": "presence-a", "data": 1}))
            .await;
        world.trigger("news", "[1]").await;
        world.trigger("private-a", "text").await;
        let got = stranger.pending().await;
        assert_eq!(
            Vec::from_iter(got.iter().filter_map(Message::as_text)),
            expected
        );
    }
}
