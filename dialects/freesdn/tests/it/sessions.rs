use std::time::Duration;

use isogloss_core::jwt::Keyring;
use isogloss_core::testing::{TestClient, TestServer, request};
use isogloss_core::{AuthError, Event, Hub, Json, Principal, Revocation};
use isogloss_freesdn::{FreeSdn, FreeSdnBuilder, Token};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::support::{Verdict, next, send};

struct Server(Hub, TestServer);

impl Server {
    fn new(configure: impl FnOnce(FreeSdnBuilder) -> FreeSdnBuilder) -> Self {
        let hub = Hub::new();
        let server = TestServer::new(&hub, configure(FreeSdn::builder().keys(keys())).build());
        Self(hub, server)
    }

    async fn connect(&self, token: &str) -> TestClient {
        self.1
            .connect(&format!("/api/v1/ws?token={token}"))
            .await
            .unwrap()
    }

    /// A client, and those of the patterns that it was given.
    async fn subscribe(&self, token: &str, patterns: Value) -> (TestClient, Value) {
        let mut client = self.connect(token).await;
        assert_eq!(next(&mut client).await["type"], "connected");
        send(
            &mut client,
            json!({"type": "subscribe", "subscriptions": patterns}),
        )
        .await;
        let held = next(&mut client).await["subscriptions"].take();
        client.pending().await;
        (client, held)
    }

    async fn reaches(&self, client: &mut TestClient, payload: &str) -> bool {
        let event = Event::new("device.updated").with_data(Json::parse(payload).unwrap());
        self.0.publish([event.with_tenant("acme")]).await.unwrap();
        !client.pending().await.is_empty()
    }
}

fn keys() -> Keyring {
    Keyring::new("the secret")
}

fn alice(adjust: impl FnOnce(Token) -> Token) -> String {
    adjust(Token::new("acme", "alice")).sign(&keys()).unwrap()
}

#[tokio::test]
async fn roles_and_permissions_open_families() {
    let server = Server::new(|freesdn| freesdn.permission("network", "network:read"));
    let asked = json!([
        "device.a",
        "device*",
        "*.vpn.*",
        "user.*",
        "network.*",
        "admin.*",
        "*",
        "",
        "task.*"
    ]);
    for (role, permissions, held) in [
        ("nobody", &[][..], json!([])),
        ("guest", &[], json!(["device.a"])),
        (
            "guest",
            &["network:*", "user:write"],
            json!(["device.a", "network.*"]),
        ),
        ("operator", &[], json!(["device.a", "*.vpn.*"])),
        ("site_admin", &[], json!(["device.a", "*.vpn.*", "user.*"])),
        (
            "nobody",
            &["*"],
            json!(["device.a", "*.vpn.*", "user.*", "network.*"]),
        ),
        (
            "super_admin",
            &[],
            json!(["device.a", "*.vpn.*", "user.*", "network.*", "admin.*", "*"]),
        ),
    ] {
        let token = alice(|token| {
            token
                .with_role(role)
                .with_permissions(permissions.iter().copied())
        });
        assert_eq!(
            server.subscribe(&token, asked.clone()).await.1,
            held,
            "{role}"
        );
    }
}

#[tokio::test]
async fn grants_bind_every_event_however_its_site_is_written() {
    let server = Server::new(|freesdn| freesdn);
    let granted = |role| alice(|token| token.with_role(role).with_sites(["hq", "7"]));
    let (mut limited, _) = server
        .subscribe(&granted("viewer"), json!(["device.*"]))
        .await;
    for (payload, reaches) in [
        (r#"{"site_id":"hq"}"#, true),
        (r#"{"site\u005fid" : "h\u0071" }"#, true),
        (r#"{"site_id":7}"#, true),
        (r#"{"site_id":"lab","user_id":"alice"}"#, false),
        (r#"{"site_id":"hq","site_id":"lab"}"#, false),
        (r#"{"site_id":["hq"],"user_id":"alice"}"#, false),
        (r#"{"site_id":null,"user_id":"alice"}"#, true),
        (r#"{"user_id":"bob"}"#, false),
        (r#"{"a":[{"site_id":"hq"}]}"#, false),
    ] {
        assert_eq!(
            server.reaches(&mut limited, payload).await,
            reaches,
            "{payload}"
        );
    }
    send(
        &mut limited,
        json!({"type": "set_filters", "site_ids": ["lab", 1, ""]}),
    )
    .await;
    assert_eq!(next(&mut limited).await["site_ids"], json!([]));
    assert!(!server.reaches(&mut limited, r#"{"site_id":"lab"}"#).await);
    let (mut admin, _) = server
        .subscribe(&granted("org_admin"), json!(["device.*"]))
        .await;
    assert!(server.reaches(&mut admin, r#"{"site_id":"lab"}"#).await);
}

#[tokio::test(start_paused = true)]
async fn revalidation_reloads_grants_and_permissions_and_ends_sessions() {
    let user = Principal::new("acme", "alice");
    let verdict = Verdict::new(user.clone().with_sites(["hq"]));
    let server = Server::new(|freesdn| freesdn.authenticator(verdict.clone()));
    let (mut client, _) = server
        .subscribe(&alice(|token| token), json!(["device.*", "vpn.*"]))
        .await;
    assert!(!server.reaches(&mut client, r#"{"site_id":"lab"}"#).await);

    verdict.set(Ok(user.with_role("guest").with_sites(["lab"])));
    let start = Instant::now();
    assert_eq!(next(&mut client).await["patterns"], json!(["vpn.*"]));
    assert_eq!(start.elapsed().as_secs(), 300);
    assert!(server.reaches(&mut client, r#"{"site_id":"lab"}"#).await);
    assert!(!server.reaches(&mut client, r#"{"site_id":"hq"}"#).await);

    verdict.set(Err(AuthError::Invalid));
    assert_eq!(next(&mut client).await["type"], "session_revoked");
    assert_eq!(client.closed().await.code(), 1008);
}

#[tokio::test]
async fn an_outage_is_told_as_try_again() {
    let verdict = Verdict::new(Principal::new("acme", "alice"));
    verdict.set(Err(AuthError::Unavailable));
    let server = Server::new(|freesdn| freesdn.authenticator(verdict));
    let refusal = server.1.connect("/api/v1/ws?token=t").await.unwrap_err();
    assert_eq!(refusal.status(), 503);
    let mut client = server.connect("").await;
    send(&mut client, json!({"type": "auth", "token": "t"})).await;
    assert_eq!(client.closed().await.code(), 1013);
}

#[tokio::test]
async fn a_revoked_token_stays_out_though_the_application_accepts_it() {
    let now = std::time::SystemTime::now() + Duration::from_secs(60);
    let verdict = Verdict::new(Principal::new("acme", "alice").with_issued_at(now));
    let server = Server::new(|freesdn| freesdn.authenticator(verdict));
    let old = alice(|token| token.with_version(2));
    let revocation = Revocation::new("acme", "alice").with_token_version(2);
    server.0.revoke(revocation).await.unwrap();
    for token in [old, alice(|token| token.with_version(1))] {
        let mut client = server.connect(&token).await;
        let revoked =
            json!({"type": "session_revoked", "message": "Your session has been revoked."});
        assert_eq!(next(&mut client).await, revoked);
        assert_eq!(
            client.closed().await,
            isogloss_core::CloseFrame::new(1008, "")
        );
    }
    for version in [2, 3] {
        let fresh = alice(|token| token.with_version(version));
        server.subscribe(&fresh, json!([])).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_socket_outlives_its_token_unless_told_otherwise() {
    for closes in [false, true] {
        let server = Server::new(|freesdn| freesdn.close_on_expiry(closes));
        let client = server.connect(&alice(|token| token)).await;
        sleep(Duration::from_secs(3700)).await;
        assert_eq!(client.peer().close_reason().is_some(), closes);
    }
}

#[tokio::test]
async fn origins_match_by_scheme_host_and_port() {
    let server = Server::new(|freesdn| freesdn.origins(["https://App.example:443/", "null"]));
    for (origin, is_allowed) in [
        ("https://app.example", true),
        ("http://localhost", true),
        ("http://app.example", false),
        ("https://app.example:8443", false),
        ("http://localhost:3000", false),
        ("null", false),
    ] {
        let answer = server
            .1
            .connect_with(request("/api/v1/ws", &[("origin", origin)]))
            .await;
        assert_eq!(answer.is_ok(), is_allowed, "{origin}");
    }
}

#[tokio::test]
async fn a_list_that_is_none_gets_an_error() {
    let server = Server::new(|freesdn| freesdn);
    let (mut client, _) = server.subscribe(&alice(|token| token), Value::Null).await;
    send(
        &mut client,
        json!({"type": "unsubscribe", "subscriptions": "device.*"}),
    )
    .await;
    assert_eq!(
        next(&mut client).await["message"],
        "subscriptions must be a list"
    );
    assert_eq!(client.peer().close_reason(), None);
}
