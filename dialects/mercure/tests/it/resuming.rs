use std::time::Duration;

use isogloss_core::testing::TestClient;
use serde_json::json;

use crate::support::*;

const A: (&str, &str) = ("topic", "a");

fn honoured(client: &TestClient) -> Option<&str> {
    let value = client.response_headers().get("last-event-id")?;
    Some(str::from_utf8(value.as_bytes()).unwrap())
}

async fn from(stage: &Stage, cursor: &str) -> TestClient {
    stage.get(&[A], &[("last-event-id", cursor)]).await.unwrap()
}

async fn mark(client: &mut TestClient) -> String {
    let text = client.text().await;
    assert_eq!(text.lines().count(), 2, "{text}");
    text.trim_end().strip_prefix("id: ").unwrap().to_owned()
}

#[tokio::test]
async fn a_cursor_may_be_any_kept_id_of_any_topic() {
    let stage = Stage::new();
    let first = stage.publish("topic=a&data=1").await;
    let elsewhere = stage.publish("topic=b").await;
    stage.publish("topic=a&data=2&id=mine-é").await;
    stage.publish("topic=a&data=hidden&private").await;
    let last = stage.publish("topic=a&data=3").await;
    stage.publish("topic=b&id=mine-é").await;
    for (cursor, missed) in [
        ("earliest", &["1", "2", "3"][..]),
        (&first, &["2", "3"]),
        (&elsewhere, &["2", "3"]),
        ("mine-é", &["3"]),
        (&last, &[]),
    ] {
        let mut client = from(&stage, cursor).await;
        assert_eq!(honoured(&client), Some(cursor));
        assert_eq!(data(&mut client).await, missed);
    }
}

#[tokio::test]
async fn the_header_wins_over_the_query() {
    let stage = Stage::new();
    stage.publish("topic=a&data=1&id=one").await;
    stage.publish("topic=a&data=2").await;
    let query = [A, ("lastEventID", "earliest")];
    for (header, missed) in [("one", &["2"][..]), ("", &["1", "2"])] {
        let mut client = stage
            .get(&query, &[("last-event-id", header)])
            .await
            .unwrap();
        assert_eq!(data(&mut client).await, missed);
    }
    let mut client = stage
        .get(&[A, ("Last-Event-ID", "one")], &[])
        .await
        .unwrap();
    assert_eq!(honoured(&client), None);
    assert!(data(&mut client).await.is_empty());
}

#[tokio::test]
async fn a_cursor_that_cannot_be_honoured_gets_a_gap_and_then_what_is_live() {
    let stage = Stage::with(|builder| builder.history_size(2));
    let of_another_run = Stage::new().publish("topic=a").await;
    let discarded = stage.publish("topic=a").await;
    stage.publish("topic=a&id=gone").await;
    stage.publish("topic=a").await;
    let mut head = stage.publish("topic=a").await;
    for cursor in [
        &discarded,
        &of_another_run,
        "gone",
        "unknown",
        "#nonsense",
        &"x".repeat(5000),
    ] {
        let mut client = from(&stage, cursor).await;
        assert_eq!(honoured(&client), Some("earliest"));
        assert_eq!(
            client.text().await,
            format!("event: isogloss-gap\nid: {head}\ndata: {cursor}\n\n")
        );
        head = stage.publish("topic=a&data=live").await;
        assert_eq!(data(&mut client).await, ["live"]);
    }
    let mut client = stage
        .get(&[A, ("lastEventID", "x\n\nid: 1")], &[])
        .await
        .unwrap();
    assert!(
        client
            .text()
            .await
            .ends_with("\ndata: x\ndata: \ndata: id: 1\n\n")
    );
}

#[tokio::test]
async fn a_client_has_a_cursor_before_its_first_event_and_a_fresh_one_while_it_is_quiet() {
    let stage = Stage::with(|builder| builder.history_size(2));
    let mut quiet = stage.subscribe(&["a"], &[]).await;
    let start = mark(&mut quiet).await;
    quiet.heartbeat().await;
    assert!(blocks(&mut quiet).await.is_empty());
    stage.publish("topic=a&data=1").await;
    assert_eq!(data(&mut from(&stage, &start).await).await, ["1"]);

    for _ in 0..5 {
        stage.publish("topic=b").await;
    }
    assert_eq!(data(&mut quiet).await, ["1"]);
    quiet.heartbeat().await;
    let fresh = mark(&mut quiet).await;
    stage.publish("topic=a&data=2").await;
    assert_eq!(data(&mut from(&stage, &fresh).await).await, ["2"]);
}

#[tokio::test]
async fn a_replay_goes_by_the_present_token() {
    let stage = Stage::new();
    stage.publish("topic=a&topic=al&private&data=al").await;
    stage.publish("topic=a&topic=bo&private&data=bo").await;
    let addressed =
        |user: &str| public(outside("a", json!(format!("to {user}"))).with_audience([user]));
    stage
        .hub
        .publish([addressed("al"), addressed("bo")])
        .await
        .unwrap();
    let token = token(json!({"sub": "al", "mercure": {"subscribe": ["al"]}}));
    let query = [A, ("lastEventID", "earliest"), ("authorization", &token)];
    assert_eq!(
        data(&mut stage.get(&query, &[]).await.unwrap()).await,
        ["al", "to al"]
    );
    assert!(data(&mut from(&stage, "earliest").await).await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_is_cut_again_and_again_gets_everything_once_and_in_order() {
    const COUNT: usize = 2000;
    let stage = Stage::with(|builder| {
        builder
            .history_size(COUNT)
            .history_age(Duration::from_secs(600))
    });
    let mut cursor = mark(&mut stage.subscribe(&["a"], &[]).await).await;
    let hub = stage.hub.clone();
    tokio::spawn(async move {
        for count in 0..COUNT {
            hub.publish([public(outside("a", json!(count)))])
                .await
                .unwrap();
            tokio::task::yield_now().await;
        }
    });
    let mut next = 0;
    while next < COUNT {
        let mut client = from(&stage, &cursor).await;
        let cut_at = COUNT.min(next + 37);
        while next < cut_at {
            for line in client.text().await.lines() {
                match line.split_once(": ") {
                    Some(("id", id)) => cursor = id.into(),
                    Some(("data", data)) => {
                        assert_eq!(data, next.to_string());
                        next += 1;
                    }
                    _ => assert_eq!(line, ""),
                }
            }
        }
    }
}
