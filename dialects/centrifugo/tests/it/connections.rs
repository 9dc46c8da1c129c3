use std::time::{Duration, SystemTime};

use isogloss_centrifugo::{Backend, Switch};
use isogloss_core::testing::request;
use isogloss_core::{
    AuthError, Authenticator, CloseReason, Credential, Event, Json, Principal, Revocation,
    Unavailable, async_trait,
};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::support::{World, in_seconds, namespace, token};

#[tokio::test(start_paused = true)]
async fn what_breaks_the_protocol_closes_for_good() {
    let world = World::new(&[]);
    for text in [
        "",
        "x",
        "[]",
        "{}",
        r#"{"id":1,"subscribe":{"channel":"a:1"}}"#,
        r#"{"id":1,"connect":{}}"#,
    ] {
        let mut client = world.socket().await;
        client.socket.send(text).await;
        assert_eq!(client.socket.closed().await.code(), 3501, "{text}");
    }
    for (text, code) in [
        ("{}", 3501),
        (r#"{"id":2,"connect":{"token":"t"}}"#, 3501),
        (r#"{"id":2,"other":{}}"#, 3501),
        (r#"{"id":2,"history":{}}"#, 3501),
        (r#"{"subscribe":{"channel":"a:1"}}"#, 3501),
        (r#"{"send":{"data":1}}"#, 3508),
    ] {
        let mut client = world.connect(json!({})).await;
        client.socket.send(text).await;
        assert_eq!(client.socket.closed().await.code(), code, "{text}");
    }
    assert_eq!(world.socket().await.socket.closed().await.code(), 3502);
}

#[tokio::test(start_paused = true)]
async fn an_sdk_comes_back_after_a_passing_fault_and_not_after_a_revocation() {
    let world = World::new(&[]);
    for (reason, code) in [
        (CloseReason::Shutdown, 3001),
        (CloseReason::Slow, 3008),
        (CloseReason::TryAgain, 3010),
    ] {
        let mut client = world.connect(json!({})).await;
        client.socket.peer().close(reason);
        assert_eq!(client.socket.closed().await.code(), code);
    }
    let mut ann = world.connect(json!({"sub": "ann"})).await;
    world
        .hub
        .revoke(Revocation::new("default", "ann"))
        .await
        .unwrap();
    assert_eq!(ann.socket.closed().await.code(), 3503);
    let mut again = world.socket().await;
    assert_eq!(
        again
            .ask("connect", json!({"token": token(json!({"sub": "ann"}))}))
            .await,
        3503
    );
    assert!(again.socket.closed().await.text().contains("`iat`"));
    world
        .connect(json!({"sub": "ann", "iat": in_seconds(2)}))
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_token_is_refused_in_the_way_that_its_fault_calls_for() {
    let world = World::new(&[]);
    for (token, code) in [
        ("nonsense".into(), 3500),
        (token(json!({"channel": "a:1"})), 3500),
        (token(json!({"b64info": "?"})), 3500),
        (token(json!({"exp": in_seconds(-5)})), 109),
        (token(json!({"nbf": in_seconds(500)})), 109),
        (token(json!({"expire_at": in_seconds(-5)})), 110),
        (token(json!({"channels": ["b:1"]})), 102),
    ] {
        assert_eq!(
            world
                .socket()
                .await
                .ask("connect", json!({"token": token}))
                .await,
            code
        );
    }
    let mut client = world.socket().await;
    let connect = json!({"id": 1, "connect": {"token": token(json!({"exp": 1}))}});
    client
        .socket
        .send(format!(
            "{connect}\n{}",
            json!({"id": 2, "subscribe": {"channel": "a:1"}})
        ))
        .await;
    assert_eq!(client.socket.json::<Value>().await["error"]["code"], 109);
    assert_eq!(client.socket.closed().await.code(), 3011);
}

#[tokio::test(start_paused = true)]
async fn pings_need_pongs() {
    let (started, mut client) = (Instant::now(), World::new(&[]).connect(json!({})).await);
    assert_eq!(client.socket.text().await, "{}");
    client.socket.send("{}").await;
    assert_eq!(client.socket.text().await, "{}");
    assert_eq!(client.socket.closed().await.code(), 3012);
    assert_eq!(started.elapsed().as_secs(), 25 + 25 + 8);
}

#[tokio::test(start_paused = true)]
async fn tokens_are_refreshed_within_their_grace_or_end() {
    let world = World::new(&[]);
    let lasting = |seconds| json!({"sub": "ann", "exp": in_seconds(seconds)});
    let mut client = world.connect(lasting(10)).await;
    let result = client
        .ask("refresh", json!({"token": token(lasting(100))}))
        .await;
    assert!(result["expires"] == true && result["ttl"].as_u64() > Some(90));
    let (started, mut claims) = (Instant::now(), lasting(10));
    claims["channel"] = "$a:1".into();
    let asked = json!({"channel": "$a:1", "token": token(claims)});
    assert_eq!(
        client.ask("subscribe", asked.clone()).await["expires"],
        true
    );
    assert_eq!(
        client.ask("sub_refresh", asked.clone()).await["expires"],
        true
    );
    assert_eq!(client.idle().await["unsubscribe"]["code"], 2501);
    assert!(started.elapsed() > Duration::from_secs(30));
    client.ask("subscribe", asked).await;
    let stale = token(json!({"sub": "ann", "channel": "$a:1", "exp": 1}));
    client
        .ask("sub_refresh", json!({"channel": "$a:1", "token": stale}))
        .await;
    assert_eq!(client.idle().await["unsubscribe"]["code"], 2501);
    assert_eq!(client.idle().await, 3005);
    assert!(started.elapsed() > Duration::from_secs(120));

    for (claims, code) in [
        (lasting(-5), 3005),
        (json!({"sub": "bob"}), 3500),
        (json!({"sub": "ann", "channels": ["a:1"]}), 3010),
    ] {
        let mut client = world.connect(lasting(10)).await;
        assert_eq!(
            client.ask("refresh", json!({"token": token(claims)})).await,
            code
        );
    }
}

#[tokio::test(start_paused = true)]
async fn each_framing_gets_its_own_bytes_and_only_protobuf_gets_binary() {
    let world = World::with(|it| it);
    let token = token(json!({"channels": ["a"]}));
    let mut text = world.connect(json!({"channels": ["a"]})).await;
    let by_subprotocol = request("/", &[("sec-websocket-protocol", "centrifuge-protobuf")]);
    let mut binary = Vec::new();
    for handshake in [
        by_subprotocol,
        request("/?format=protobuf", &[]),
        request("/?cf_protocol=protobuf", &[]),
    ] {
        let mut client = world.server.connect_with(handshake).await.unwrap();
        let sized = |bytes: Vec<u8>| {
            let mut size = Vec::new();
            prost::encode_length_delimiter(bytes.len(), &mut size).unwrap();
            [size, bytes].concat()
        };
        let request = [vec![0x0a], sized(token.clone().into())].concat();
        let connect = sized([vec![0x08, 1, 0x22], sized(request)].concat());
        let unsubscribe = hex::decode("07080232030a0162").unwrap();
        client.send([connect, unsubscribe].concat()).await;
        assert_eq!(client.pending().await[1].as_bytes(), [4, 8, 2, 0x3a, 0]);
        binary.push(client);
    }
    let json = |text| Event::new("a").with_data(Json::parse(text).unwrap());
    let events = [
        json("1"),
        json("[\n2]"),
        Event::new("a").with_bytes(vec![0xff]),
        json("3"),
    ];
    world.hub.publish(events).await.unwrap();
    for client in &mut binary {
        let got = client.pending().await;
        assert_eq!(
            (got.len(), hex::encode(got[0].as_bytes())),
            (4, "0a22081201612203220131".into())
        );
    }
    assert_eq!(
        text.socket.text().await,
        r#"{"push":{"channel":"a","pub":{"data":1}}}"#
    );
    assert_eq!(
        text.socket.text().await,
        r#"{"push":{"channel":"a","pub":{"data":[2]}}}"#
    );
    assert_eq!(text.socket.closed().await.code(), 3506);
}

struct Echo;

#[async_trait]
impl Backend for Echo {
    async fn take(&self, request: Json) -> Result<Json, Unavailable> {
        let request: Value = request.decode().unwrap();
        let answer = match request["method"].as_str() {
            Some("refuse") => json!({"error": {"code": 1000, "message": "no"}}),
            Some("echo") => json!({"result": {"data": [request["user"], request["data"]]}}),
            _ => return Err(Unavailable::new("down")),
        };
        Ok(Json::encode(&answer).unwrap())
    }
}

#[tokio::test(start_paused = true)]
async fn calls_go_to_the_backend_if_there_is_one() {
    let mut client = World::with(|it| it.rpc(Echo).messages(Echo))
        .connect(json!({"sub": "ann"}))
        .await;
    client.socket.send(r#"{"send":{"data":1}}"#).await;
    for (method, answer) in [
        ("echo", json!({"data": ["ann", 5]})),
        ("refuse", json!(1000)),
        ("other", json!(100)),
    ] {
        assert_eq!(
            client
                .ask("rpc", json!({"method": method, "data": 5}))
                .await,
            answer
        );
    }
    let mut alone = World::new(&[Switch::Presence]).connect(json!({})).await;
    assert_eq!(alone.ask("rpc", json!({"method": "echo"})).await, 108);
}

struct Slow;

#[async_trait]
impl Backend for Slow {
    async fn take(&self, _: Json) -> Result<Json, Unavailable> {
        tokio::time::sleep(Duration::from_secs(1)).await;
        Err(Unavailable::new("down"))
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_message_puts_off_no_order() {
    let world = World::with(|it| it.namespace(namespace("a", &[])).rpc(Slow));
    let mut client = world.subscriber("ann", "a:1").await;
    let calls = [r#"{"id":1,"rpc":{"method":"m"}}"#; 60].join("\n");
    client.socket.send(calls).await;
    client.pushes().await;
    world
        .call("unsubscribe", json!({"user": "ann", "channel": "a:1"}))
        .await;
    world.publish("a:1", 1).await;
    let pushes = client.pushes().await;
    assert_eq!(pushes.last().unwrap()["unsubscribe"]["code"], 2000);

    let start = Instant::now();
    world.call("disconnect", json!({"user": "ann"})).await;
    assert_eq!(client.idle().await, 3503);
    assert!(start.elapsed() < Duration::from_millis(500));
}

#[tokio::test(start_paused = true)]
async fn a_token_with_an_unknown_channel_gets_an_error_and_a_close() {
    let world = World::new(&[]);
    let mut client = world.socket().await;
    let token = token(json!({"sub": "ann", "channels": ["unknown:1"]}));
    assert_eq!(client.ask("connect", json!({"token": token})).await, 102);
    assert_eq!(client.idle().await, 3501);
}

#[tokio::test(start_paused = true)]
async fn a_server_side_subscription_that_has_ended_is_not_made() {
    let world = World::new(&[]);
    let token = token(json!({"sub": "ann", "subs": {"a:1": {"expire_at": 5}, "a:2": {}}}));
    let result = world
        .socket()
        .await
        .ask("connect", json!({"token": token}))
        .await;
    assert_eq!(result["subs"], json!({"a:2": {}}));
}

struct ForAnHour;

#[async_trait]
impl Authenticator for ForAnHour {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let end = SystemTime::now() + Duration::from_hours(1);
        Ok(Principal::new(credential.tenant().unwrap(), "ann").with_expires_at(end))
    }
}

#[tokio::test(start_paused = true)]
async fn an_sdk_is_told_to_refresh_before_an_authenticators_expiry() {
    let world = World::with(|it| it.authenticator(ForAnHour));
    let result = world
        .socket()
        .await
        .ask("connect", json!({"token": "opaque"}))
        .await;
    assert_eq!(result["expires"], true);
    assert!((3_000..=3_575).contains(&result["ttl"].as_u64().unwrap()));
}
