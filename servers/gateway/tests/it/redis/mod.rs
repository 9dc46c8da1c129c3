//! Reading Cozy's and FreeSDN's events from Redis.

mod faults;
mod recipes;
mod server;

use serde_json::{Value, json};

use crate::streams::{COZY, TOPIC};
use crate::support::{Gateway, Home, Socket, until};
use crate::{cozy, freesdn};
use server::{Backend, Redis, free_port};

const COZY_CHANNEL: &str = "realtime:events";
const CONNECTED: &str = r#"redis_connected{dialect="cozy"}"#;
const GAPS: &str = r#"redis_gaps_total{dialect="cozy"}"#;

fn config(url: &str) -> String {
    format!("{COZY}redis = '{url}'\n")
}

fn change(domain: &str, id: &str) -> String {
    let change = json!({"domain": domain, "verb": "UPDATED", "doc": {"_id": id}});
    format!("{TOPIC},{change}")
}

async fn listening(gateway: &Gateway) {
    until(async || gateway.metric(CONNECTED).await == 1).await;
}

/// Publishes an event, which must be the next that `socket` gets.
async fn reaches(backend: &mut Backend, gateway: &Gateway, socket: &mut Socket) {
    backend
        .publish(COZY_CHANNEL, change(&gateway.tenant(), "probe"))
        .await;
    assert_eq!(socket.json().await["payload"]["id"], "probe");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn cozy_s_messages_become_its_events() {
    let redis = Redis::start("").await;
    let hosts = "hosts = { 'bücher.example:8080' = 'ada', '*' = 'ada' }";
    let mosaic = format!("[mosaic]\napi_key = 'key'\ntenant = 'ada'\ntopics = ['{TOPIC}']");
    let gateway = Gateway::start(&format!("{}{hosts}\n{mosaic}", config(&redis.url()))).await;
    let mut socket = gateway.subscriber("ada").await;
    let mosaic = gateway.connect("/api/ws", &[("authorization", "Bearer key")]);
    let mut mosaic = mosaic.await.unwrap();
    listening(&gateway).await;
    let mut backend = redis.backend().await;

    let own = |rest: &str| format!(r#"{TOPIC},{{"domain":"bücher.example:8080",{rest}}}"#);
    let unreadable: [Vec<u8>; 9] = [
        b"hunter2".into(),
        b"\xff,\xfe".into(),
        format!("{TOPIC},{{hunter2").into(),
        own(r#""verb":"hunter2","doc":{}"#).into(),
        own(r#""verb":"CREATED","doc":["hunter2"]"#).into(),
        own(&format!(
            r#""verb":"CREATED","doc":{}"#,
            "[".repeat(100_000)
        ))
        .into(),
        change("bücher.example:8080", &"x".repeat(1025)).into(),
        change("bücher.example:8080", "no doctype")
            .replace(TOPIC, "")
            .into(),
        change("other.example", "not pooled").into(),
    ];
    for message in &unreadable {
        assert_eq!(backend.publish(COZY_CHANNEL, message).await, 1);
    }
    backend
        .publish(COZY_CHANNEL, change("<unknown>", "a key"))
        .await;
    for verb in ["CREATED", "UPDATED", "DELETED", "NOTIFIED"] {
        let doc = r#"{"_id":"a/b","z":"1,2","n":12345678901234567890123}"#;
        let rest = format!(r#""prefix":"p","verb":"{verb}","doc":{doc},"old":{{"z":0}},"new":1"#);
        backend.publish(COZY_CHANNEL, own(&rest)).await;
        let payload = format!(r#"{{"type":"{TOPIC}","id":"a/b","doc":{doc}}}"#);
        assert_eq!(
            socket.text().await,
            format!(r#"{{"event":"{verb}","payload":{payload}}}"#)
        );
    }
    backend
        .publish(COZY_CHANNEL, own(r#""verb":"CREATED","doc":{"a":1}"#))
        .await;
    assert_eq!(
        socket.json().await["payload"],
        json!({"type": TOPIC, "id": "", "doc": {"a": 1}})
    );

    assert_eq!(gateway.metric(r#"skips_total{dialect="cozy"}"#).await, 9);
    assert_eq!(
        gateway
            .metric(r#"redis_messages_total{dialect="cozy"}"#)
            .await,
        15
    );
    gateway.printed("skipped a message from Redis").await;
    assert!(!gateway.output().contains("hunter2"));
    gateway
        .publish(json!({"tenant": "ada", "topic": TOPIC, "data": "first"}))
        .await;
    assert_eq!(mosaic.json().await["payload"], "first");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn freesdn_s_messages_become_its_events() {
    let redis = Redis::start("").await;
    let gateway = Gateway::start(&format!("freesdn.redis = '{}'", redis.url())).await;
    let client = async |args: &[&str]| {
        let token = gateway.run(&[&["token", "freesdn"], args].concat()).await;
        freesdn::subscribe(&gateway, &token, "device.*")
            .await
            .unwrap()
    };
    let mut socket = client(&["--tenant", "acme", "--site", "hq"]).await;
    let mut outsiders = [client(&[]).await, client(&["--tenant", "system"]).await];
    until(async || {
        gateway
            .metric(r#"redis_connected{dialect="freesdn"}"#)
            .await
            == 1
    })
    .await;
    let mut backend = redis.backend().await;

    let mut event = json!({
        "id": "7d0c", "event_type": "device.status.changed", "category": "device",
        "payload": {"site_id": "hq", "password": "hunter2"}, "priority": "high", "source": "pbx",
        "correlation_id": "90be", "causation_id": null, "metadata": {"a": [1]},
        "organization_id": "acme", "timestamp": "2026-01-02T03:04:05.000006+00:00", "sequence": 1,
    });
    let with = |name: &str, value: Value| {
        let mut event = event.clone();
        event[name] = value;
        event.to_string()
    };
    for message in [
        with("organization_id", Value::Null),
        r#"{"event_type":"device.updated"}"#.into(),
        with("payload", json!({"site_id": "lab"})),
        with("payload", json!([])),
        with("event_type", Value::Null),
        "hunter2".into(),
    ] {
        backend
            .publish("freesdn:events:device:system", message)
            .await;
    }
    assert_eq!(
        backend
            .publish("freesdn:ws:user:demo", with("id", "no".into()))
            .await,
        0
    );
    backend
        .publish("freesdn:events:device:acme", with("user_id", Value::Null))
        .await;
    event["payload"] = json!({"site_id": "hq"});
    let mut got = socket.json().await["event"].take();
    got["sequence"] = 1.into();
    assert_eq!(got, event);

    for (socket, tenant) in outsiders.iter_mut().zip(["default", "system"]) {
        let bare = json!({"event_type": "device.first", "organization_id": tenant});
        backend
            .publish("freesdn:events:device", bare.to_string())
            .await;
        let got = socket.json().await["event"].take();
        assert_eq!(
            json!([got["event_type"], got["payload"]]),
            json!(["device.first", {}])
        );
    }
    assert_eq!(gateway.metric(r#"skips_total{dialect="freesdn"}"#).await, 3);
}

#[tokio::test]
#[ignore = "needs redis-server and nats-server"]
async fn each_node_of_a_cluster_sends_one_copy_in_order() {
    let (redis, nats) = tokio::join!(Redis::start(""), crate::cluster::NatsServer::start());
    let config = format!("broker = '{}'\n{}", nats.url(), config(&redis.url()));
    let mut nodes = Vec::new();
    for _ in 0..2 {
        let node = Gateway::start(&config).await;
        listening(&node).await;
        let token = node.run(&["token", "cozy", "--tenant", "a.example"]).await;
        let socket = cozy::subscribe(&node, "a.example", &token, TOPIC).await;
        nodes.push((node, socket.unwrap()));
    }
    let mut backend = redis.backend().await;
    for number in 0..300 {
        backend
            .publish(COZY_CHANNEL, change("a.example", &number.to_string()))
            .await;
    }
    for (_, socket) in &mut nodes {
        for number in 0..300 {
            assert_eq!(socket.json().await["payload"]["id"], number.to_string());
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn logs_in_and_never_shows_a_password() {
    let users = "requirepass hunter2@/\nuser ann on >hunter3 &realtime:events +subscribe +ping";
    let redis = Redis::start(&format!("{users}\nunixsocket redis.sock")).await;
    let mut backend = redis.backend().await;
    backend.call(&["AUTH", "hunter2@/"]).await;
    let with = |login| redis.url().replace("//", &format!("//{login}"));
    let socket = redis.home.path("redis.sock");
    for url in [
        with(":hunter2%40%2F@") + "/6",
        with("ann:hunter3@"),
        format!("unix://{}?user=ann&pass=hunter3", socket.display()),
    ] {
        let gateway = Gateway::start(&config(&url)).await;
        let mut socket = gateway.subscriber("alice").await;
        listening(&gateway).await;
        reaches(&mut backend, &gateway, &mut socket).await;
        assert!(!gateway.output().contains("hunter"));
    }

    let deaf = Redis::start("rename-command AUTH \"\"").await;
    for (url, cause) in [
        (with(":hunter4@"), "WRONGPASS"),
        (with(""), "NOAUTH"),
        (deaf.url().replace("//", "//:hunter4@"), "unknown command"),
    ] {
        let gateway = Gateway::start(&config(&url)).await;
        assert!(gateway.printed("waiting for Redis").await.contains(cause));
        assert!(!gateway.output().contains("hunter"));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn speaks_tls_to_a_server_that_it_trusts() {
    let (home, port) = (Home::empty(), free_port().await);
    for name in ["server", "client"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let mut params = rcgen::CertificateParams::new(["127.0.0.1".into()]).unwrap();
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, name);
        home.write(
            &format!("{name}.pem"),
            params.self_signed(&made.signing_key).unwrap().pem(),
        );
        home.write(&format!("{name}.key"), made.signing_key.serialize_pem());
    }
    let files = "tls-cert-file server.pem\ntls-key-file server.key\ntls-ca-cert-file client.pem";
    let settings = format!("tls-port {port}\n{files}");
    let redis = Redis::start_at(home.clone(), free_port().await, &settings).await;
    let url = |ca| format!("rediss://127.0.0.1:{port}?ca={ca}.pem&cert=client.pem&key=client.key");

    home.configure(&config(&url("client")));
    let gateway = home.start().await;
    gateway.printed("invalid peer certificate").await;
    gateway.signal("TERM").await;
    { gateway }.exited().await;

    home.configure(&config(&url("server")));
    let gateway = home.start().await;
    let mut socket = gateway.subscriber("alice").await;
    listening(&gateway).await;
    reaches(&mut redis.backend().await, &gateway, &mut socket).await;
}

#[tokio::test]
async fn a_url_that_cannot_work_is_named_and_not_shown() {
    for (url, cause) in [
        ("hunter2", "expected redis://"),
        ("http://:hunter2@127.0.0.1", "expected redis://"),
        ("redis://ann:12/hunter2@127.0.0.1", "percent-encoded"),
        ("redis://ann:12#hunter2@127.0.0.1", "percent-encoded"),
        ("redis://127.0.0.1:1,127.0.0.1:2", "redis+sentinel://"),
        ("redis://127.0.0.1:1?hunter2", "options"),
        ("redis://127.0.0.1:1?ca=ca.pem", "for rediss"),
        ("rediss://127.0.0.1:1?ca=ca.pem", "cannot read"),
        ("rediss://127.0.0.1:1?cert=cert.pem", "both"),
        ("redis+sentinel://:hunter2@127.0.0.1:1", "master's name"),
    ] {
        let error = Home::new(&config(url)).fail(&["check-config"]).await;
        let is_named = error.contains("`cozy.redis`") && error.contains(cause);
        assert!(is_named && !error.contains("hunter2"), "{url}: {error}");
    }
    let home = Home::new(&config("redis+sentinel://[::1],127.0.0.1:1/main/6"));
    home.run(&["check-config"]).await;
}
