use isogloss_core::jwt::{Algorithm, Keyring, NumericDate};
use serde_json::json;

use crate::stub::Stub;
use crate::support::{Gateway, Home, Socket, until};
use crate::tokens::{SECRET, now};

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

#[tokio::test]
async fn a_socket_outlives_its_token_unless_the_settings_or_the_backend_say_otherwise() {
    let backend = Stub::start(json!({}));
    let config = format!("[cozy]\nsecret = '{SECRET}'\n");
    let (lenient, strict) = (
        format!("{config}auth = 'both'\n{}", backend.table()),
        config + "close_on_expiry = true",
    );
    let (lenient, strict) = tokio::join!(Gateway::start(&lenient), Gateway::start(&strict));
    let end = now() + 5;
    backend.answer(200, json!({"user": "app", "scope": "*", "expires_at": end}));
    let token = lenient.mint("cozy", json!({"exp": end}));
    let mut lasting = lenient.subscribe(&token).await.unwrap();
    let by_backend = lenient.subscribe("opaque").await.unwrap();
    let by_setting = strict
        .subscribe(&strict.mint("cozy", json!({"exp": end})))
        .await
        .unwrap();
    for mut socket in [by_backend, by_setting] {
        assert_eq!(socket.closed().await, 1008);
    }
    until(async || lenient.subscribe(&token).await.is_err()).await;
    lenient.reaches(&mut lasting).await;
}

#[tokio::test]
async fn the_backend_sees_the_login_cookies_and_a_verdict_depends_on_them() {
    let backend = Stub::start(json!({"user": "drive", "scope": "*"}));
    let table = backend.table().replace("cache = 0", "cache = '1h'");
    let gateway = Gateway::start(&format!(
        "[cozy]\nauth = 'both'\nrevalidate_every = '200ms'\n{table}"
    ))
    .await;
    let present = async |cookie| {
        let socket = gateway.connect("/realtime/", &[("cookie", cookie)]).await;
        crate::streams::subscribe(socket.unwrap(), "app-token").await
    };
    let notify = async |cookie| {
        let headers = [("cookie", cookie), ("content-type", "application/json")];
        let path = "/realtime/t/1?bearer_token=app-token";
        gateway.request("POST", path, &headers, "{}").await.status
    };
    let _socket = present("theme=dark; cozysessid=x; sess-alice=y")
        .await
        .unwrap();
    until(async || backend.requests("auth").len() == 2).await;
    assert_eq!(notify("cozysessid=z; other=1").await, 204);
    let seen = backend
        .requests("auth")
        .into_iter()
        .map(|it| json!([it["revalidation"], it["cookies"]]));
    let both = json!({"cozysessid": "x", "sess-alice": "y"});
    assert_eq!(
        seen.collect::<serde_json::Value>(),
        json!([[false, both], [true, both], [false, {"cozysessid": "z"}]])
    );

    backend.answer(401, json!({}));
    assert!(
        present("cozysessid=x; sess-alice=y; theme=light")
            .await
            .is_ok()
    );
    assert!(present("cozysessid=stolen; sess-alice=y").await.is_err());
    assert_eq!(notify("other=1").await, 400);
}
