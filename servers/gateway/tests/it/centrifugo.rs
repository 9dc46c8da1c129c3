//! Centrifugo's dialect, with its real clients on one node and on two, and beside the other dialects.

use serde_json::{Value, json};

use crate::clients::passes;
use crate::cluster::NatsServer;
use crate::stub::Stub;
use crate::support::{Gateway, Home, Socket};

const TABLE: &str = r#"
[centrifugo]
secret = "secret"
api_key = "key"
rpc_callback = true
message_callback = true
ping_interval = "1s"
[[centrifugo.namespaces]]
name = "chat"
history_size = 300
history_ttl = "5m"
force_recovery = true
presence = true
join_leave = true
allow_subscribe_for_client = true
allow_publish_for_subscriber = true
allow_history_for_subscriber = true
allow_presence_for_subscriber = true
"#;

fn backend() -> Stub {
    Stub::start(json!({"result": {"data": {"sum": 3}}}))
}

async fn real_clients_work(near: &Gateway, far: &Gateway, backend: &Stub) {
    let other = far.address.to_string();
    for format in ["json", "protobuf"] {
        passes("node", "with-centrifuge.mjs", near, &[&other, format]).await;
    }
    let data = |name| Vec::from_iter(backend.requests(name).iter().map(|it| it["data"].clone()));
    assert_eq!(data("centrifugo/rpc"), [json!([1, 2]), json!([1, 2])]);
    assert_eq!(
        data("centrifugo/message"),
        [json!({"from": "json"}), json!({"from": "protobuf"})]
    );
    let token = near.run(&["token", "centrifugo", "--user", "py"]).await;
    passes("python3", "with_centrifuge.py", near, &[&other, &token]).await;
}

#[tokio::test]
#[ignore = "needs Node, Python and Centrifugo's packages"]
async fn real_clients_work_on_one_node() {
    let backend = backend();
    let gateway = Gateway::start(&(backend.table() + TABLE)).await;
    real_clients_work(&gateway, &gateway, &backend).await;
}

#[tokio::test]
#[ignore = "needs nats-server, Node, Python and Centrifugo's packages"]
async fn real_clients_work_on_two_nodes() {
    let (backend, server) = (backend(), NatsServer::start().await);
    let config = format!("broker = '{}'\n{}{TABLE}", server.url(), backend.table());
    let (near, far) = tokio::join!(Gateway::start(&config), Gateway::start(&config));
    real_clients_work(&near, &far, &backend).await;
}

#[tokio::test]
#[ignore = "needs Chromium, and Pusher's and Centrifugo's packages"]
async fn one_publish_reaches_three_dialects_and_no_one_without_the_right() {
    let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../../book/src/sharing.md");
    let page = std::fs::read_to_string(page).unwrap();
    let config = page.split("```toml\n").nth(1).unwrap().split("```").next();
    let gateway = Gateway::start(config.unwrap()).await;
    let channel = "private-cache-orders";
    let tokens = [
        gateway
            .run(&["token", "mercure", "--subscribe", channel])
            .await,
        gateway.run(&["token", "centrifugo"]).await,
        gateway
            .run(&["token", "centrifugo", "--channel", channel])
            .await,
    ];
    passes(
        "python3",
        "with_three_dialects.py",
        &gateway,
        &tokens.each_ref().map(String::as_str),
    )
    .await;
}

async fn ask(socket: &mut Socket, method: &str, request: Value) -> Value {
    socket.send(json!({"id": 1, method: request})).await;
    socket.json().await
}

#[tokio::test]
async fn the_backend_admits_and_allows_and_takes_back() {
    let backend = Stub::start(json!({"user": "ann"}));
    let table = "[centrifugo]\nauth = 'both'\nrevalidate_every = '50ms'\n\
                 namespaces = [{ name = '', subscribe_proxy_enabled = true }]";
    let gateway = Gateway::start(&(backend.table() + table)).await;
    let mut socket = gateway.connect("/connection/websocket", &[]).await.unwrap();
    assert!(ask(&mut socket, "connect", json!({"token": "opaque"})).await["connect"].is_object());
    assert_eq!(backend.requests("auth")[0]["credential"], "opaque");

    // With that answer, the subscribe callback fails and the auth callback goes on.
    let failed = ask(&mut socket, "subscribe", json!({"channel": "news"})).await;
    assert_eq!(failed["error"]["temporary"], true);
    backend.answer(200, json!({"allow": true}));
    assert_eq!(
        ask(&mut socket, "subscribe", json!({"channel": "news"})).await["subscribe"],
        json!({})
    );
    gateway.publish(json!({"topic": "news", "data": 1})).await;
    assert_eq!(socket.json().await["push"]["pub"]["data"], 1);
    backend.answer(401, json!({}));
    assert_eq!(socket.closed().await, 3503);
}

#[tokio::test]
async fn an_option_that_we_lack_is_refused_by_its_name() {
    for (options, key) in [
        ("delta_publish = true", "delta_publish"),
        ("history_size = 1", "history_size"),
        ("force_recovery = true", "force_recovery"),
        ("force_recovery_mode = 'all'", "force_recovery_mode"),
        ("subscribe_proxy_enabled = true", "subscribe_proxy_enabled"),
    ] {
        let home = Home::new(&format!(
            "centrifugo.namespaces = [{{ name = 'a', {options} }}]"
        ));
        let error = home.fail(&["check-config"]).await;
        assert!(
            error.contains(&format!("`centrifugo.namespaces[0].{key}`")),
            "{error}"
        );
    }
}

#[tokio::test]
#[ignore = "needs Chromium and the npm package centrifuge"]
async fn the_chat_example_shows_who_is_there_and_what_was_missed() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/chat");
    let config = std::fs::read_to_string(format!("{example}/isogloss.toml")).unwrap();
    let gateway = Gateway::start(&config).await;
    let token = async |user| gateway.run(&["token", "centrifugo", "--user", user]).await;
    passes(
        "python3",
        "chat.py",
        &gateway,
        &[example, &token("ann").await, &token("<b>bob").await],
    )
    .await;
}
