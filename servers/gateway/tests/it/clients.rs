//! Clients from npm and PyPI, unmodified. `.ci/install` installs them.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::support::{API_KEY, Gateway, soon};

fn script(program: &str, name: &str, gateway: &Gateway) -> Command {
    let mut command = Command::new(program);
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"));
    command.args([name, &gateway.address.to_string()]);
    command.env("no_proxy", "127.0.0.1").kill_on_drop(true);
    command
}

/// Runs a script that makes its own assertions.
pub(crate) async fn passes(program: &str, name: &str, gateway: &Gateway, more: &[&str]) {
    let mut client = script(program, name, gateway);
    let output = soon(client.args(more).output()).await.unwrap();
    assert!(
        output.stdout.ends_with(b"passed\n"),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[tokio::test]
#[ignore = "needs Node and the npm package cozy-realtime"]
async fn cozy_s_own_client_works() {
    let gateway = Gateway::start("[cozy]").await;
    let scope = "io.cozy.files:GET io.cozy.jobs";
    let token = gateway.run(&["token", "cozy", "--scope", scope]).await;
    passes("node", "cozy-realtime.cjs", &gateway, &[&token, API_KEY]).await;
}

#[tokio::test]
#[ignore = "needs Node and the npm package ws"]
async fn one_event_reaches_ws_in_three_dialects() {
    one_event_reaches_three_dialects("node", "with-ws.cjs").await;
}

#[tokio::test]
#[ignore = "needs Python and the package websocket-client"]
async fn one_event_reaches_websocket_client_in_three_dialects() {
    one_event_reaches_three_dialects("python3", "with_websocket_client.py").await;
}

#[tokio::test]
#[ignore = "needs Node with ws, Python with websockets and playwright, and Chromium"]
async fn real_clients_use_compression() {
    let gateway = Gateway::start("compression = true\nlimits.write_delay = '20ms'\n[cozy]").await;
    let token = gateway
        .run(&["token", "cozy", "--scope", "io.example.notes"])
        .await;
    for (program, name) in [
        ("node", "compressed-ws.cjs"),
        ("python3", "compressed_websockets.py"),
        ("python3", "compressed_chromium.py"),
    ] {
        passes(program, name, &gateway, &[&token]).await;
    }
}

async fn one_event_reaches_three_dialects(program: &str, name: &str) {
    const TOPIC: &str = "device.updated";
    let config = r#"
        cozy.hosts = { "*" = "default" }
        freesdn = {}
        mosaic.topics = ["device.updated"]
    "#;
    let gateway = Gateway::start(config).await;
    let mut client = script(program, name, &gateway);
    client.arg(TOPIC).stdout(Stdio::piped());
    for dialect in ["cozy", "freesdn", "mosaic"] {
        client.arg(gateway.run(&["token", dialect]).await);
    }
    let mut client = client.spawn().unwrap();
    let mut lines = BufReader::new(client.stdout.take().unwrap()).lines();
    let mut line = async || {
        soon(lines.next_line())
            .await
            .unwrap()
            .expect("the client failed")
    };
    assert_eq!(line().await, "ready");

    let data = json!({"name": "café", "token": "t"});
    gateway
        .publish(json!({"topic": TOPIC, "id": "ap-3", "op": "update", "data": data}))
        .await;
    let mut message = async || serde_json::from_str::<Value>(&line().await).unwrap();
    let doc = json!({"_id": "ap-3", "name": "café", "token": "t"});
    let payload = json!({"type": TOPIC, "id": "ap-3", "doc": doc});
    assert_eq!(
        message().await,
        json!({"event": "UPDATED", "payload": payload})
    );
    let event = message().await["event"].take();
    assert_eq!(event["event_type"], TOPIC);
    assert_eq!(event["payload"], json!({"name": "café"}));
    assert_eq!(message().await, json!({"type": TOPIC, "payload": data}));
    assert!(soon(client.wait()).await.unwrap().success());
}
