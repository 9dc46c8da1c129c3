//! Publishes whose events take far more memory than their bodies.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{Gateway, Home};

const TINY: &str = r#"{"topic":"a"},"#;

#[tokio::test]
async fn two_full_bodies_of_tiny_events_fit_a_gibibyte_of_address_space() {
    let gateway = Home::new("[cozy]").start_after("ulimit -v 1048576").await;
    let count = (16 << 20) / TINY.len() - 1;
    let body = format!("[{}]", TINY.repeat(count).trim_end_matches(','));
    let both = [(); 2].map(|()| gateway.control("POST", "publish", &[], body.clone()));
    let mut published = 0;
    for reply in join_all(both).await {
        match reply.status {
            200 => published += reply.json()["published"].as_u64().unwrap(),
            status => assert_eq!(
                (status, reply.headers["retry-after"].as_bytes()),
                (503, &b"1"[..])
            ),
        }
    }
    assert!(published >= count as u64);
    assert_eq!(gateway.get("stats").await.json()["events"], published);
}

#[tokio::test]
async fn a_publish_in_slices_is_still_validated_whole() {
    let gateway = Gateway::start("[cozy]").await;
    let body = format!(r#"[{}{{"topic":""}}]"#, TINY.repeat(200_000));
    let reply = gateway.control("POST", "publish", &[], body).await;
    assert_eq!(
        (reply.status, &reply.json()["item"]),
        (400, &json!(200_000))
    );
    assert_eq!(gateway.get("stats").await.json()["events"], 0);
}

#[tokio::test]
async fn an_audience_has_a_limit() {
    let gateway = Gateway::start("[cozy]").await;
    let body = format!(r#"{{"topic":"a","to":[{}""]}}"#, r#""","#.repeat(2_000_000));
    let reply = gateway.control("POST", "publish", &[], body).await;
    assert_eq!((reply.status, &reply.json()["field"]), (400, &json!("to")));
}
