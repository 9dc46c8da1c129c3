//! Getting in, and messages that cannot be read.

use std::sync::Arc;
use std::time::Duration;

use futures_util::SinkExt;
use futures_util::future::join_all;
use isogloss_core::testing::TestServer;
use isogloss_core::{AuthError, Authenticator, Credential, Hub, Principal, async_trait};
use isogloss_synapse::Synapse;
use tokio_tungstenite::tungstenite::Message;

use crate::support::*;

async fn status(site: &Site, path: &str, headers: &[(&'static str, &str)]) -> u16 {
    site.connect(path, headers)
        .await
        .err()
        .map_or(101, |reply| reply.status)
}

#[tokio::test]
async fn the_password_comes_by_query_or_else_by_basic_auth() {
    let site = Site::start(|builder| builder.password("a:b c")).await;
    let right = [("authorization", "Basic YW55b25lOmE6YiBj")];
    assert_eq!(status(&site, "/?password=a%3Ab+c", &[]).await, 101);
    assert_eq!(status(&site, "/", &right).await, 101);
    assert_eq!(status(&site, "/?password=wrong", &right).await, 401);
    let elsewhere = [("origin", "https://receptor.example")];
    assert_eq!(status(&site, "/?password=a:b%20c", &elsewhere).await, 101);

    let refusal = site.connect("/", &[]).await.err().unwrap();
    assert_eq!((refusal.status, refusal.text()), (401, ""));
    assert_eq!(
        refusal.header("www-authenticate"),
        r#"Basic realm="Synapse Connection""#
    );
    assert_eq!(site.hub.stats().dialects[0].auth_failures, 2);
}

#[tokio::test]
async fn without_a_password_only_foreign_pages_are_refused() {
    let site = Site::plain().await;
    let own = format!("http://{}", site.address);
    assert_eq!(status(&site, "/?password=ignored", &[]).await, 101);
    assert_eq!(status(&site, "/", &[("origin", &own)]).await, 101);
    assert_eq!(
        status(&site, "/", &[("origin", "https://other.example")]).await,
        403
    );
    assert_eq!(status(&site, "/", &[("origin", "null")]).await, 403);
}

/// Takes a second over each password.
struct Slow;

#[async_trait]
impl Authenticator for Slow {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        tokio::time::sleep(Duration::from_secs(1)).await;
        match credential.secret().expose() {
            "right" => Ok(Principal::new("default", "ann")),
            "foreign" => Ok(Principal::new("other", "ann")),
            "outage" => Err(AuthError::Unavailable),
            _ => Err(AuthError::Invalid),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn guessing_is_limited_but_a_crowd_with_the_right_password_is_not() {
    let hub = Hub::new();
    let synapse = Synapse::builder(&hub).authenticator(Arc::new(Slow)).build();
    let server = &TestServer::new(&hub, synapse.await.unwrap());
    let attempt = |password| async move {
        let connected = server.connect(&format!("/?password={password}")).await;
        connected
            .err()
            .map_or(101, |refusal| refusal.status().as_u16())
    };
    assert_eq!(
        join_all(["right"; 200].into_iter().map(attempt)).await,
        [101; 200]
    );
    assert_eq!(
        join_all(["outage"; 30].into_iter().map(attempt)).await,
        [503; 30]
    );

    let verdicts = join_all(["wrong"; 30].into_iter().map(attempt)).await;
    let count = |status| verdicts.iter().filter(|&&s| s == status).count();
    assert_eq!((count(401), count(429)), (20, 10));
    assert_eq!(attempt("right").await, 429);
    tokio::time::advance(Duration::from_secs(1)).await;
    assert_eq!(attempt("right").await, 101);
    assert_eq!(attempt("foreign").await, 401);
}

#[tokio::test]
async fn a_malformed_message_gets_its_error_and_the_connection_lives() {
    let mut client = Site::plain().await.client().await;
    let filter = |criterion| json!({"type": "FILTER_SUBSCRIBE", "criteria": [criterion]});
    let update = |resource| json!({"type": "UPDATE_RESOURCE", "resource": resource});
    for message in [
        json!({"type": "SUBSCRIBE"}),
        json!({"type": "SUBSCRIBE", "ids": [1]}),
        json!({"type": "SUBSCRIBE", "ids": [], "extra": 1}),
        json!({"type": "PURGE_DNS", "extra": 1}),
        json!({"ids": []}),
        json!({"type": 0, "ids": []}),
        json!({"type": "FILTER_SUBSCRIBE", "kind": "cat"}),
        json!({"type": "FILTER_SUBSCRIBE", "kind": null}),
        json!({"type": "FILTER_SUBSCRIBE", "criteria": null}),
        filter(test("name", "~", json!(""))),
        filter(test("name", "in", json!([{}]))),
        filter(json!({"field": "name", "op": "=="})),
        update(json!({"id": "T", "name": "immutable"})),
        update(json!({"id": "T", "throttle_up": 1.5})),
        json!({"type": "UPLOAD_TORRENT", "size": -1}),
    ] {
        let error = client.one(message.clone()).await;
        assert_eq!(
            (&error["type"], &error["serial"]),
            (&json!("INVALID_SCHEMA"), &json!(7)),
            "{message}"
        );
    }
    for text in [
        "[]",
        "7",
        r#"{"type":"PURGE_DNS"}"#,
        r#"{"type":"PURGE_DNS","serial":-1}"#,
    ] {
        client.send(text).await;
        let error = client.next().await;
        assert_eq!(
            (&error["type"], &error["serial"]),
            (&json!("INVALID_SCHEMA"), &Value::Null)
        );
    }
    let error = client.one(json!({"type": "DANCE", "serial": 0})).await;
    assert_eq!(
        (&error["type"], &error["serial"]),
        (&json!("INVALID_MESSAGE"), &json!(0))
    );

    let nested = "[".repeat(100_000) + &"]".repeat(100_000);
    let resource = format!(r#"{{"id":"T","user_data":{nested}}}"#);
    client
        .send(format!(
            r#"{{"type":"UPDATE_RESOURCE","resource":{resource},"serial":3}}"#
        ))
        .await;
    assert_eq!(client.news().await[0]["serial"], 3);
}

#[tokio::test]
async fn what_is_not_json_text_ends_the_connection() {
    let site = Site::plain().await;
    let mut client = site.client().await;
    client.send(r#"{"type":"PURGE_DNS","serial":1"#).await;
    let error = client.next().await;
    assert_eq!(
        (&error["type"], &error["serial"]),
        (&json!("INVALID_SCHEMA"), &Value::Null)
    );
    assert_eq!(client.close_code().await, 1007);

    let mut client = site.client().await;
    client.0.send(Message::binary(&b"{}"[..])).await.unwrap();
    assert_eq!(client.close_code().await, 1003);
}

#[tokio::test]
async fn it_can_be_served_below_another_path() {
    let site = Site::start(|builder| builder.path("/rpc")).await;
    assert_eq!(status(&site, "/rpc", &[]).await, 101);
    assert_eq!(site.http("POST", "/rpc", &[], "").await.status, 401);
    assert_eq!(site.http("GET", "/rpc/dl/F", &[], "").await.status, 401);
}
