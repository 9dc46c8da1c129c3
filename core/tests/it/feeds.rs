use std::sync::{Arc, Mutex};

use isogloss_core::broker::{Broker, Interest, Node};
use isogloss_core::*;

use crate::support::*;

#[tokio::test]
async fn each_feed_of_a_connection_gets_the_event_behind_its_own_prefix() {
    let hub = Hub::new();
    let (mut client, _) = subscriber(&server(&hub, Limits::default()), "default/u", &[]).await;
    let mut feeds =
        [b"a", b"b"].map(|prefix| client.peer().admitted().unwrap().feed().with_prefix(prefix));
    for feed in &mut feeds {
        feed.subscribe(Key::topic("t")).await.unwrap();
    }
    for padding in [0, 70_000] {
        let event = event("t", 1, padding);
        hub.publish([event.clone()]).await.unwrap();
        for prefix in ["a", "b"] {
            assert!(client.text().await == format!("{prefix}{}", event.data().unwrap().as_str()));
        }
    }
}

#[tokio::test]
async fn a_held_feed_joins_a_snapshot_with_no_gap_or_repeat() {
    let hub = Hub::new();
    let (mut client, feed) = subscriber(&server(&hub, Limits::default()), "default/u", &[]).await;
    let mut feed = feed.held();
    feed.subscribe(Key::topic("t")).await.unwrap();
    let stored = |n| event("t", n, 0).with_position(n as u64);
    hub.publish([stored(1), event("t", 100, 0), stored(3)])
        .await
        .unwrap();
    assert!(client.pending().await.is_empty());
    feed.resume_after(2);
    hub.publish([stored(2), stored(4)]).await.unwrap();
    assert_eq!(numbers(&mut client).await, [100, 3, 4]);
}

#[tokio::test]
async fn a_feed_that_is_held_too_long_closes_its_connection() {
    let hub = Hub::builder().outbox_bytes(1024).build().await.unwrap();
    let (mut client, feed) = subscriber(
        &server(&hub, Limits::default()),
        "default/u",
        &[Key::topic("t")],
    )
    .await;
    let feed = feed.held();
    hub.publish((0..10).map(|n| event("t", n, 1000)))
        .await
        .unwrap();
    feed.resume_after(0);
    assert_eq!(client.closed().await.code(), 1013);
}

#[tokio::test]
async fn skipped_and_foreign_events_reach_no_one() {
    let hub = Hub::new();
    let (mut client, _feed) = subscriber(
        &server(&hub, Limits::default()),
        "default/u",
        &[Key::topic("t")],
    )
    .await;
    let events = [
        Event::new("t"),
        event("t", 1, 0).with_dialect("other"),
        event("t", 2, 0).with_dialect("probe"),
    ];
    hub.publish(events).await.unwrap();
    assert_eq!(numbers(&mut client).await, [2]);
    assert_eq!(hub.stats().dialects[0].skips, 1);
}

#[tokio::test]
async fn one_invalid_event_stops_the_whole_batch() {
    let hub = Hub::new();
    let (mut client, _feed) = subscriber(
        &server(&hub, Limits::default()),
        "default/u",
        &[Key::prefix("")],
    )
    .await;
    let error = hub
        .publish([event("t", 1, 0), event("", 2, 0)])
        .await
        .unwrap_err();
    assert_eq!(error.to_string(), "event 1: `topic` is empty");
    assert!(client.pending().await.is_empty());
}

#[tokio::test]
async fn subscriptions_are_limited_in_number_and_length() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default().subscriptions(1));
    let (_client, mut feed) =
        subscriber(&server, "default/u", &[Key::topic("a"), Key::topic("a")]).await;
    assert_eq!(
        feed.subscribe(Key::topic("b")).await,
        Err(SubscribeError::TooMany(1))
    );
    feed.retain(|_| false);
    assert_eq!(
        feed.subscribe(Key::item("b", [0; 1025])).await,
        Err(SubscribeError::TooLong(1024))
    );
    assert_eq!(feed.subscribe(Key::topic("b")).await, Ok(()));
}

#[tokio::test]
async fn the_broker_hears_of_a_topics_first_and_last_subscriber() {
    #[derive(Clone, Default)]
    struct Notes(Arc<Mutex<Vec<String>>>);

    #[async_trait]
    impl Broker for Notes {
        async fn publish(&self, _: &Node, _: Vec<Event>) -> Result<(), PublishError> {
            Ok(())
        }
        fn add_interest(&self, it: Interest<'_>) {
            self.0
                .lock()
                .unwrap()
                .push(format!("+{} {} {}", it.tenant, it.topic, it.is_prefix));
        }
        fn remove_interest(&self, it: Interest<'_>) {
            self.0
                .lock()
                .unwrap()
                .push(format!("-{} {} {}", it.tenant, it.topic, it.is_prefix));
        }
    }

    let notes = Notes::default();
    let hub = Hub::builder().broker(notes.clone()).build().await.unwrap();
    let server = server(&hub, Limits::default());
    let first = subscriber(&server, "a/u", &[Key::topic("t"), Key::prefix("t")]).await;
    let second = subscriber(&server, "a/u", &[Key::item("t", "1")]).await;
    drop((first, second));
    assert_eq!(
        *notes.0.lock().unwrap(),
        ["+a t false", "+a t true", "-a t true", "-a t false"]
    );
}

#[tokio::test]
async fn tailored_events_take_the_place_of_their_original() {
    let hub = Hub::new();
    let (server, all) = (server(&hub, Limits::default()), [Key::prefix("")]);
    let (mut one, _feed) = subscriber(&server, "default/1", &all).await;
    let (mut two, _feed) = subscriber(&server, "default/2", &all).await;
    let split = event("split", 0, 0).with_audience(["1", "2"]);
    hub.publish([event("t", 10, 0), split, event("t", 11, 0)])
        .await
        .unwrap();
    assert_eq!(numbers(&mut one).await, [10, 1, 11]);
    assert_eq!(numbers(&mut two).await, [10, 2, 11]);
}

#[tokio::test(start_paused = true)]
async fn feeds_with_different_prefixes_share_their_frames() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default().droppable_frames(250));
    let mut readers = Vec::new();
    for n in (100_000_000..).step_by(11_111_111).take(20) {
        let (client, feed) = subscriber(&server, "default/u", &[Key::prefix("")]).await;
        readers.push((n, client, feed.with_prefix(n.to_string().as_bytes())));
    }
    let events: Vec<_> = (0..500)
        .map(|n| event(["t", "lossy"][n / 200 % 2], n, 1000 + n))
        .collect();
    let more: Vec<_> = (500..600).map(|n| event("lossy", n, 10)).collect();
    hub.publish(events.iter().chain(&more).cloned())
        .await
        .unwrap();
    assert!(hub.stats().outbox_memory < 1 << 20);
    // Long enough to be found slow, and to lose the first 50 of the 300 droppable frames.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    for (n, client, _) in &mut readers {
        for event in events[..200].iter().chain(&events[250..]).chain(&more) {
            assert_eq!(
                client.text().await,
                format!("{n}{}", event.data().unwrap().as_str())
            );
        }
    }
}
