use isogloss_core::Dialect;
use isogloss_core::http::{Method, Response};
use isogloss_core::testing::request;
use serde_json::{Value, json};

use crate::support::*;

const JSON: (&str, &str) = ("content-type", "application/json; charset=utf-8");

async fn post(
    stack: &Stack,
    path: &str,
    token: &str,
    header: (&str, &str),
    body: &str,
) -> Response {
    let bearer = format!("Bearer {token}");
    let headers = [("host", HOST), ("authorization", &bearer), header];
    let request = request(&format!("/realtime/{path}"), &headers);
    let routes = stack.cozy.routes(&stack.hub);
    let route = routes
        .iter()
        .find(|route| route.methods().contains(&Method::POST));
    route
        .unwrap()
        .call(request.map(|_| body.to_owned().into()))
        .await
}

#[tokio::test]
async fn the_path_names_the_document_whatever_the_body_says() {
    let stack = Stack::new();
    let mut client = stack.open("a").await;
    assert!(subscribe(&mut client, "a", "é/1").await);
    let body = "\u{feff}{\"_type\":\"b\",\"_id\":\"2\",\"n\":18446744073709551616}\r\n";
    let response = post(&stack, "a/%C3%A9%2F1", &token("a:POST"), JSON, body).await;
    assert_eq!(response.status(), 204);
    assert_eq!(
        client.text().await,
        r#"{"event":"NOTIFIED","payload":{"type":"a","id":"é/1","doc":{"_id":"é/1","n":18446744073709551616}}}"#
    );
}

#[tokio::test]
async fn the_id_is_the_rest_of_the_path() {
    let stack = Stack::new();
    let mut client = stack.open("io.cozy.apps").await;
    assert!(subscribe(&mut client, "io.cozy.apps", "io.cozy.apps/drive").await);
    let token = token("io.cozy.apps:POST:io.cozy.apps/drive");
    let response = post(
        &stack,
        "io.cozy.apps/io.cozy.apps/drive",
        &token,
        JSON,
        "{}",
    )
    .await;
    assert_eq!(response.status(), 204);
    assert_eq!(received(&mut client).await, ["io.cozy.apps/drive"]);
}

#[tokio::test]
async fn what_is_refused_reaches_no_one() {
    let stack = Stack::with(|cozy| cozy.max_notification_bytes(100));
    let mut client = stack.open("a").await;
    assert!(subscribe(&mut client, "a", "").await);
    let (all, large) = (token("*"), json!({"n": "x".repeat(100)}).to_string());
    let long_id = format!("a/{}", "x".repeat(2000));
    for (path, token, header, body, status) in [
        ("a/1", &*all, JSON, "", 400),
        ("a/1", &all, JSON, "null", 400),
        ("a/1", &all, JSON, &large, 413),
        ("a/1", &all, ("content-type", "text/plain"), "{}", 400),
        ("A/1", &all, JSON, "{}", 400),
        ("io.cozy.sessions/1", &all, JSON, "{}", 400),
        (&long_id, &all, JSON, "{}", 400),
        ("a/", &all, JSON, "{}", 404),
        ("a/%ff", &all, JSON, "{}", 404),
        ("A/1", "", JSON, "not JSON", 401),
        ("a/1", &token("a:POST:x:name"), JSON, r#"{"name":"x"}"#, 403),
    ] {
        let response = post(&stack, path, token, header, body).await;
        assert_eq!(response.status(), status, "{path} {body}");
    }
    assert!(client.pending().await.is_empty());
}

#[tokio::test]
async fn a_short_error_is_json_for_those_who_accept_it() {
    let expired = token_with(json!({"exp": 1}));
    let mut response = post(
        &Stack::new(),
        "a/1",
        &expired,
        ("accept", "application/json"),
        "",
    )
    .await;
    let body = response.body_mut().read(100).await.unwrap();
    let body: Value = serde_json::from_slice(&body).unwrap();
    assert_eq!(body, json!({"error": "Expired token"}));
    assert!(response.headers().contains_key("www-authenticate"));
}
