use isogloss_core::jwt::{Algorithm, Keyring, NumericDate};
use serde_json::json;

use crate::stub::Stub;
use crate::support::{Gateway, Home, Socket};

/// A socket that is subscribed to `doctype`, or the status of the error that it got.
pub(crate) async fn subscribe(
    gateway: &Gateway,
    host: &str,
    token: &str,
    doctype: &str,
) -> Result<Socket, String> {
    let mut socket = gateway
        .connect("/realtime/", &[("host", host)])
        .await
        .unwrap();
    socket
        .send(json!({"method": "AUTH", "payload": token}))
        .await;
    socket
        .send(json!({"method": "SUBSCRIBE", "payload": {"type": doctype}}))
        .await;
    socket.send(json!({"method": "UNKNOWN"})).await;
    match &socket.json().await["payload"]["status"].as_str().unwrap()[..3] {
        "405" => Ok(socket),
        status => Err(status.into()),
    }
}

#[tokio::test]
async fn a_secret_is_rotated_with_overlap_and_no_socket_dropped() {
    let gateway = Gateway::start("cozy.secret = 'one'").await;
    let mint = async || {
        gateway
            .run(&["token", "cozy", "--tenant", "a.example"])
            .await
    };
    let present = async |token: &str| subscribe(&gateway, "a.example", token, "t").await;
    let old = mint().await;
    let mut socket = present(&old).await.unwrap();

    gateway
        .home
        .configure("cozy = { secret = 'two', previous_secrets = ['one'] }");
    let new = mint().await;
    assert_eq!(present(&new).await.err().unwrap(), "401");
    gateway.reload().await;
    assert!(present(&old).await.is_ok() && present(&new).await.is_ok());

    gateway.home.configure("cozy.secret = 'two'");
    gateway.reload().await;
    assert!(present(&old).await.is_err() && present(&new).await.is_ok());
    gateway
        .publish(json!({"tenant": "a.example", "topic": "t", "id": "1"}))
        .await;
    assert_eq!(socket.json().await["payload"]["id"], "1");
}

#[tokio::test]
async fn the_backend_decides_on_app_tokens() {
    let backend = Stub::start(json!({"user": "drive", "scope": "io.cozy.files"}));
    let config = "[cozy]\nsecret = 'one'\nauth = 'both'\nhosts = { 'a.example' = 'alice' }";
    let gateway = Gateway::start(&format!("{config}\n{}", backend.table())).await;
    let claims =
        json!({"aud": "app", "iss": "a.example", "sub": "drive", "iat": NumericDate::now()});
    let app = Keyring::new("one").sign(Algorithm::Hs512, &claims).unwrap();
    let present =
        async |token: &str, doctype| subscribe(&gateway, "a.example", token, doctype).await;

    let mut socket = present(&app, "io.cozy.files").await.unwrap();
    let asked = &backend.requests("auth")[0];
    assert_eq!(
        json!([asked["credential"], asked["host"], asked["tenant"]]),
        json!([app, "a.example", "alice"])
    );
    assert_eq!(present(&app, "io.cozy.notes").await.err().unwrap(), "403");

    let bearer = format!("Bearer {app}");
    let headers = [
        ("host", "a.example"),
        ("authorization", &bearer),
        ("content-type", "application/json"),
    ];
    let notify = async || {
        gateway
            .request("POST", "/realtime/io.cozy.files/1", &headers, "{}")
            .await
            .status
    };
    assert_eq!(notify().await, 204);
    assert_eq!(socket.json().await["event"], "NOTIFIED");

    backend.answer(500, json!({}));
    assert_eq!(present(&app, "io.cozy.files").await.err().unwrap(), "503");
    assert_eq!(notify().await, 503);
    assert!(
        present(&gateway.run(&["token", "cozy"]).await, "t")
            .await
            .is_ok()
    );
    backend.answer(401, json!({}));
    assert_eq!(present(&app, "io.cozy.files").await.err().unwrap(), "401");
}

#[tokio::test]
async fn tokens_are_minted_for_the_tenant_s_host_or_refused_with_the_cause() {
    let gateway =
        Gateway::start("cozy.hosts = { 'a.example' = 'alice', 'b.example' = 'bob' }").await;
    let token = gateway.run(&["token", "cozy", "--tenant", "bob"]).await;
    assert!(subscribe(&gateway, "b.example", &token, "t").await.is_ok());
    assert!(subscribe(&gateway, "a.example", &token, "t").await.is_err());
    assert_eq!(gateway.connect("/realtime/", &[]).await.err(), Some(404));
    for (flag, value, cause) in [
        ("--tenant", "carol", "cozy.hosts"),
        ("--scope", "io.*", "three segments"),
        ("--ttl", "8d", "7d"),
    ] {
        let error = gateway.home.fail(&["token", "cozy", flag, value]).await;
        assert!(error.contains(cause), "{error}");
    }
    let error = Home::new("cozy.hosts = { 'https://a.example/' = 'a' }")
        .fail(&["check-config"])
        .await;
    assert!(error.contains("cozy.hosts"), "{error}");
}

#[tokio::test]
async fn a_host_is_the_same_in_unicode_and_in_punycode() {
    let (unicode, punycode) = ("bücher.example", "xn--bcher-kva.example");
    for (configured, named) in [(unicode, punycode), (punycode, unicode), (unicode, "ada")] {
        let gateway = Gateway::start(&format!("cozy.hosts = {{ '{configured}' = 'ada' }}")).await;
        let token = gateway.run(&["token", "cozy", "--tenant", named]).await;
        let mut socket = subscribe(&gateway, punycode, &token, "io.cozy.apps")
            .await
            .unwrap();

        let bearer = format!("Bearer {token}");
        let headers = [
            ("host", punycode),
            ("authorization", &bearer),
            ("content-type", "application/json"),
        ];
        let path = "/realtime/io.cozy.apps/io.cozy.apps/drive";
        assert_eq!(
            gateway.request("POST", path, &headers, "{}").await.status,
            204
        );
        assert_eq!(socket.json().await["payload"]["id"], "io.cozy.apps/drive");
    }
}
