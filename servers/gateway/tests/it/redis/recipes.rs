//! The book's recipes, with their own files, before a stand-in for the install.

use isogloss_core::jwt::{Algorithm, Keyring, NumericDate};

use super::*;
use crate::proxy::nginx_with;
use crate::stub::Stub;
use crate::support::{connect, request};

/// The install answers every request with 200 and this.
const INSTALL: &str = "the install";

/// A server block with the recipe's `rule`, beside the rule that an install has already.
fn site(rule: &str, install: &Stub) -> String {
    format!(
        "server {{ listen 80;\n{rule}\nlocation / {{ proxy_pass {}; }} }}",
        install.url()
    )
}

#[tokio::test]
#[ignore = "needs redis-server and nginx"]
async fn cozy() {
    let redis = Redis::start("").await;
    let install = Stub::start(INSTALL.into());
    let checker = Stub::start(json!({"user": "drive", "scope": TOPIC}));
    let config = include_str!("../../../deploy/cozy.toml")
        .replace("redis://127.0.0.1:6379", &redis.url())
        .replace("http://127.0.0.1:9000", checker.url());
    let gateway = Gateway::start(&config).await;
    let rule = include_str!("../../../deploy/cozy.nginx.conf");
    let rule = rule.replace("127.0.0.1:8090", &gateway.address.to_string());
    let (front, _nginx) = nginx_with(&gateway, "", |_| site(&rule, &install)).await;

    let headers = [
        ("host", "xn--bcher-kva.example"),
        ("sec-websocket-protocol", "io.cozy.websocket"),
    ];
    let socket = connect(front, "/realtime/", &headers).await.unwrap();
    let mut socket = crate::streams::subscribe(socket, "the stack's token")
        .await
        .unwrap();
    assert_eq!(checker.requests("auth")[0]["host"], "xn--bcher-kva.example");
    listening(&gateway).await;
    redis
        .backend()
        .await
        .publish(COZY_CHANNEL, change("bücher.example", "f1"))
        .await;
    assert_eq!(socket.json().await["payload"]["id"], "f1");

    for path in ["/realtime/io.cozy.files/f1", "/_isogloss/publish"] {
        assert_eq!(
            request(front, "POST", path, &[], "{}").await.json(),
            INSTALL
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server and nginx"]
async fn freesdn() {
    let redis = Redis::start("requirepass hunter2").await;
    let install = Stub::start(INSTALL.into());
    let home = Home::new(include_str!("../../../deploy/freesdn.toml"));
    let mut serve = home.command(&["serve", "--listen", "127.0.0.1:0"]);
    serve.env("SECRET_KEY", "FreeSDN's key");
    serve.env("REDIS_URL", redis.url().replace("//", "//:hunter2@") + "/0");
    let gateway = home.spawn(&mut serve).await;
    let rule = include_str!("../../../deploy/freesdn.nginx.conf");
    let rule = rule.replace("127.0.0.1:8090", &gateway.address.to_string());
    let (front, _nginx) = nginx_with(&gateway, "", |_| site(&rule, &install)).await;

    let claims = json!({
        "iss": "freesdn", "aud": "freesdn-api", "type": "access", "sub": "ada", "org_id": "acme",
        "iat": NumericDate::now(), "exp": u32::MAX,
    });
    let token = Keyring::new("FreeSDN's key").sign(Algorithm::Hs256, &claims);
    let (cookie, origin) = (
        format!("freesdn_access={}", token.unwrap()),
        format!("http://{front}"),
    );
    let headers = [("cookie", &*cookie), ("origin", &origin)];
    let mut socket = connect(front, "/api/v1/ws", &headers).await.unwrap();
    socket
        .send(json!({"type": "subscribe", "subscriptions": ["device.*"]}))
        .await;
    assert_eq!(socket.json().await["type"], "connected");
    assert_eq!(socket.json().await["type"], "subscribed");
    until(async || {
        gateway
            .metric(r#"redis_connected{dialect="freesdn"}"#)
            .await
            == 1
    })
    .await;
    let mut backend = redis.backend().await;
    backend.call(&["AUTH", "hunter2"]).await;
    let event = json!({"event_type": "device.updated", "organization_id": "acme"});
    backend
        .publish("freesdn:events:device:acme", event.to_string())
        .await;
    assert_eq!(socket.json().await["event"]["event_type"], "device.updated");

    let get = async |path| request(front, "GET", path, &headers, "").await.json();
    assert_eq!(get("/api/v1/ws/stats").await["active_connections"], 1);
    for path in [
        "/api/v1/auth/me",
        "/api/v1/agents/ws/a1",
        "/_isogloss/stats",
    ] {
        assert_eq!(get(path).await, INSTALL);
    }
}
