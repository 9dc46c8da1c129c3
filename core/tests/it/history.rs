//! Logs, and feeds that start in them.

use std::ops::Range;
use std::time::Duration;

use isogloss_core::broker::{Broker, Node};
use isogloss_core::history::{Position, Start};
use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::*;

use crate::support::*;

async fn publish(hub: &Hub, numbers: Range<usize>, padding: usize) -> Vec<Position> {
    let events = numbers.map(|n| event("a", n, padding).with_id(format!("id{n}")));
    let receipts = hub.publish_with_receipts(events).await.unwrap();
    let positions = receipts.iter().map(|it| it.position_in("all").unwrap());
    positions.collect()
}

async fn ann(server: &TestServer) -> (TestClient, Feed) {
    follower(server, "default/ann", &[Key::prefix("")]).await
}

fn mark(position: Position) -> Message {
    format!("at {}", position.offset()).into()
}

#[tokio::test]
async fn a_start_is_whole_or_a_gap_and_goes_live_either_way() {
    let (hub, other) = (Hub::new(), Hub::new());
    let (server, _other) = (keeper(&hub, 3), keeper(&other, 3));
    let at = publish(&hub, 0..5, 0).await;
    let foreign = publish(&other, 0..5, 0).await[3];
    let cases: [(_, Option<&[usize]>); 10] = [
        (Start::Now, Some(&[])),
        (Start::Earliest, Some(&[2, 3, 4])),
        (Start::After(at[4]), Some(&[])),
        (Start::After(at[1]), Some(&[2, 3, 4])),
        (Start::AfterLabel("id2"), Some(&[3, 4])),
        (Start::After(at[0]), None),
        (Start::After(Position::new(at[0].epoch(), 6)), None),
        (Start::After(foreign), None),
        (Start::AfterLabel("id1"), None),
        (Start::AfterLabel("id"), None),
    ];
    let mut sought = Vec::new();
    for (start, missed) in cases {
        let (client, feed) = ann(&server).await;
        let replay = feed.seek(start).await.unwrap();
        assert_eq!(replay.is_whole(), missed.is_some(), "{start:?}");
        assert_eq!(replay.head(), at[4]);
        sought.push((client, feed, replay, missed.unwrap_or_default()));
    }
    // These push out of the log all that was there.
    publish(&hub, 5..10, 0).await;
    for (mut client, _feed, replay, missed) in sought {
        assert_eq!(numbers(&mut client).await, [0; 0]);
        replay.start();
        assert_eq!(
            numbers(&mut client).await,
            [missed, &[5, 6, 7, 8, 9]].concat()
        );
    }
    assert_eq!(hub.stats().history.gaps, 5);
}

#[tokio::test]
async fn a_client_has_a_position_before_the_first_event() {
    let hub = Hub::new();
    let server = keeper(&hub, 10);
    let head = hub.log("default", "all").after(0, 0).await.unwrap().head();
    assert_eq!(head.to_string().parse(), Ok(head));
    publish(&hub, 0..2, 0).await;
    let (mut client, feed) = ann(&server).await;
    feed.seek(Start::After(head)).await.unwrap().start();
    assert_eq!(numbers(&mut client).await, [0, 1]);
}

#[tokio::test]
async fn replay_obeys_tenant_audience_dialect_keys_and_filter() {
    let hub = Hub::new();
    let server = keeper(&hub, 100);
    let events = [
        event("a", 0, 0),
        event("a", 1, 0).with_tenant("other"),
        event("a", 2, 0).with_audience(["bob", ""]),
        event("a", 3, 0).with_audience(["bob", "7"]),
        event("a", 4, 0).with_dialect("other"),
        event("a", 5, 0).without_dialect("probe"),
        event("b", 6, 0),
        event("split", 0, 0).with_audience(["7", "8"]),
        event("a", 9, 0),
        (event("b", 10, 0).with_dialect("probe")).with_alternates(["a", "split"]),
    ];
    let keys = [Key::topic("a"), Key::topic("split")];
    let not_nine = |it: &Candidate<'_>| it.attachment::<usize>() != Some(&9);
    let mut clients = Vec::new();
    for round in 0..2 {
        let (client, feed) = follower(&server, "default/7", &keys).await;
        feed.set_filter(Some(std::sync::Arc::new(not_nine)));
        feed.seek(Start::Earliest).await.unwrap().start();
        if round == 0 {
            hub.publish(events.clone()).await.unwrap();
        }
        clients.push((client, feed));
    }
    assert_eq!(numbers(&mut clients[0].0).await, [0, 3, 7, 10]);
    assert_eq!(numbers(&mut clients[1].0).await, [0, 3, 7, 10]);

    let (mut anonymous, feed) = follower(&server, "default/", &keys[..1]).await;
    feed.seek(Start::Earliest).await.unwrap().start();
    assert_eq!(numbers(&mut anonymous).await, [0, 9, 10]);
    let visible = events.map(|event| clients[0].0.peer().may_see(&event));
    assert_eq!(visible[..6], [true, false, false, true, false, false]);
}

#[tokio::test(start_paused = true)]
async fn a_long_replay_is_paced_and_outlasts_a_flood_of_live_events() {
    let hub = Hub::builder().outbox_bytes(400_000).build().await.unwrap();
    let server = keeper(&hub, 10_000);
    publish(&hub, 0..500, 4000).await;
    let (mut client, feed) = ann(&server).await;
    feed.seek(Start::Earliest).await.unwrap().start();
    publish(&hub, 500..1000, 4000).await;
    tokio::time::sleep(Duration::from_secs(60)).await;
    for n in 0..1000 {
        assert!(hub.stats().outbox_memory < 600_000);
        assert_eq!(number(&client.text().await), n);
    }
    publish(&hub, 1000..1001, 0).await;
    assert_eq!(numbers(&mut client).await, [1000]);
}

#[tokio::test]
async fn eviction_or_revocation_in_mid_replay_closes_without_a_hole() {
    for (is_revoked, code) in [(false, 1013), (true, 1008)] {
        let hub = Hub::new();
        let server = keeper(&hub, 300);
        publish(&hub, 0..300, 4000).await;
        let (mut client, feed) = ann(&server).await;
        feed.seek(Start::Earliest)
            .await
            .unwrap()
            .start_and_mark(mark);
        if is_revoked {
            hub.revoke(Revocation::new("default", "ann")).await.unwrap();
        } else {
            publish(&hub, 300..600, 0).await;
        }
        let mut got = Vec::new();
        while let Ok(message) = client.recv().await {
            got.push(number(message.as_text().unwrap()));
        }
        assert_eq!(client.closed().await.code(), code);
        assert!(got.len() < 300 && got.iter().copied().eq(0..got.len()));
    }
}

#[tokio::test]
async fn a_mark_is_never_ahead_of_the_client_or_behind_it() {
    let hub = Hub::new();
    let server = keeper(&hub, 10);
    publish(&hub, 0..1, 0).await;
    let (mut client, feed) = follower(&server, "default/ann", &[Key::topic("a")]).await;
    let replay = feed.seek(Start::Earliest).await.unwrap();
    publish(&hub, 1..2, 0).await;
    assert!(!feed.mark(mark));
    replay.start_and_mark(mark);
    hub.publish([event("b", 2, 0)]).await.unwrap();
    assert!(feed.mark(mark) && !feed.mark(mark));
    client.peer().close(CloseReason::Shutdown);
    publish(&hub, 3..4, 0).await;
    feed.mark(mark);
    for expected in [r#"[0,""]"#, "at 1", r#"[1,""]"#, "at 3"] {
        assert_eq!(client.text().await, expected);
    }
    assert_eq!(client.closed().await.code(), 1001);
}

#[tokio::test]
async fn a_mark_on_an_event_stream_has_no_frame_header() {
    struct Stream(Keeper);

    #[async_trait]
    impl Dialect for Stream {
        fn endpoint(&self) -> Endpoint {
            self.0.endpoint().event_stream()
        }

        async fn accept(
            &self,
            handshake: &mut http::Handshake,
            peer: &Peer,
        ) -> Result<Box<dyn Session>, http::Refusal> {
            self.0.accept(handshake, peer).await
        }
    }

    let server = TestServer::new(&Hub::new(), Stream(Keeper::new(1)));
    let (mut client, feed) = ann(&server).await;
    let replay = feed.seek(Start::Now).await.unwrap();
    replay.start_and_mark(|_| "id: 0\n\n".into());
    assert_eq!(client.pending().await[1].as_text(), Some("id: 0\n\n"));
}

#[tokio::test]
async fn a_log_is_read_both_ways_and_cleared() {
    let hub = Hub::new();
    let _server = keeper(&hub, 4);
    let at = publish(&hub, 0..6, 0).await;
    let log = hub.log("default", "all");
    let offsets = |page: Result<history::Page, _>| -> Vec<u64> {
        let page: history::Page = page.unwrap();
        assert_eq!(page.head(), at[5]);
        let positions = page.events().iter().map(|it| it.position_in("all"));
        positions.map(|at| at.unwrap().offset()).collect()
    };
    assert_eq!(offsets(log.after(0, 3).await), [3, 4, 5]);
    assert_eq!(offsets(log.after(5, 9).await), [6]);
    assert_eq!(offsets(log.after(u64::MAX, 9).await), [0; 0]);
    assert_eq!(offsets(log.before(u64::MAX, 1).await), [6]);
    assert_eq!(offsets(log.before(5, 9).await), [4, 3]);
    assert_eq!(offsets(log.before(0, 9).await), [0; 0]);
    log.clear().await.unwrap();
    assert_eq!(offsets(log.after(0, 9).await), [0; 0]);
}

#[tokio::test]
async fn a_topic_is_read_in_pages_from_among_others() {
    let hub = Hub::new();
    let _server = keeper(&hub, 5000);
    let topic = |n: usize| if n.is_multiple_of(1100) { "rare" } else { "a" };
    let events = (0..3400).map(|n| event(topic(n), n, 0));
    let foreign = event("rare", 9, 0).with_tenant("other");
    hub.publish(events.chain([foreign])).await.unwrap();
    let (mut pages, mut before) = (Vec::new(), None);
    for _ in 0..3 {
        let page = hub
            .topic_history("default", "rare", before, 3)
            .await
            .unwrap();
        before = page.last().map(|it| it.0);
        let page = page.iter().map(|it| number(it.1.data().unwrap().as_str()));
        pages.push(page.collect::<Vec<_>>());
    }
    assert_eq!(pages, [vec![3300, 2200, 1100], vec![0], vec![]]);
}

#[tokio::test]
async fn what_cannot_be_kept_is_refused_whole() {
    struct Forgetful;

    #[async_trait]
    impl Broker for Forgetful {
        async fn publish(&self, origin: &Node, events: Vec<Event>) -> Result<(), PublishError> {
            origin.deliver(&events).await;
            Ok(())
        }
    }

    let hub = Hub::builder().broker(Forgetful).build().await.unwrap();
    let _server = keeper(&hub, 1);
    hub.publish([event("unkept", 0, 0)]).await.unwrap();
    let error = hub.publish([event("a", 0, 0)]).await.unwrap_err();
    assert!(error.to_string().contains("keeps no history"), "{error}");

    let hub = Hub::new();
    let _server = keeper(&hub, 1);
    let own = || event("a", 0, 0).with_dialect("probe");
    for invalid in [
        event("a", 0, 0).with_alternates(["b"]),
        own().with_alternates([""]),
        own().with_alternates(vec!["b"; 1001]),
    ] {
        let outcome = hub.publish([own(), invalid]).await;
        assert!(matches!(
            outcome,
            Err(PublishError::Invalid { index: 1, .. })
        ));
    }
    assert_eq!(hub.stats().history.logs, 0);
}

#[test]
fn only_a_true_member_of_meta_makes_an_event_public() {
    let is_public = |meta| {
        Event::new("a")
            .with_meta(Json::parse(meta).unwrap())
            .is_public()
    };
    assert!(is_public(r#"{"a": 1, "public" : true }"#));
    let private = [r#"{"public":"true"}"#, r#"{"a":{"public":true}}"#, "{}"];
    assert!(!private.into_iter().any(is_public) && !Event::new("a").is_public());
}
