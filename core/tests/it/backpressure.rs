use std::time::Duration;

use isogloss_core::testing::TestClient;
use isogloss_core::*;
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

const KIB: usize = 1024;

fn flood(topic: &str, count: usize) -> Vec<Event> {
    (0..count).map(|n| event(topic, n, 10 * KIB)).collect()
}

/// Reads `count` events in order, pausing after each. Gives the close code if one comes first.
async fn read(client: &mut TestClient, count: usize, pause: Duration) -> Result<(), u16> {
    for n in 0..count {
        let message = client.recv().await.map_err(|close| close.code())?;
        assert_eq!(number(message.as_text().unwrap()), n);
        sleep(pause).await;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_burst_past_the_limit_makes_no_one_wait_and_spares_a_reader_that_pauses() {
    let hub = Hub::new();
    let (mut client, _feed) = subscriber(
        &server(&hub, Limits::default()),
        "default/u",
        &[Key::topic("t")],
    )
    .await;
    let started = Instant::now();
    hub.publish(flood("t", 800)).await.unwrap();
    assert_eq!(started.elapsed(), Duration::ZERO);
    sleep(Duration::from_millis(1500)).await;
    assert_eq!(
        read(&mut client, 800, Duration::from_millis(100)).await,
        Ok(())
    );
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_is_cut_over_the_limit_and_left_alone_under_it() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default());
    let (mut over, _over) = subscriber(&server, "default/u", &[Key::topic("much")]).await;
    let (mut under, _under) = subscriber(&server, "default/u", &[Key::topic("some")]).await;
    hub.publish([flood("much", 500), flood("some", 300)].concat())
        .await
        .unwrap();
    sleep(Duration::from_secs(3)).await;
    assert_eq!(read(&mut over, 500, Duration::ZERO).await, Err(1013));
    assert_eq!(read(&mut under, 300, Duration::ZERO).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn publishers_wait_for_a_brisk_reader_but_hardly_for_a_trickling_one() {
    for (pause, outcome, waited) in [(2, Ok(()), 1.0..5.0), (100, Err(1013), 0.0..1.1)] {
        let hub = Hub::new();
        let (mut client, _feed) = subscriber(
            &server(&hub, Limits::default()),
            "default/u",
            &[Key::topic("t")],
        )
        .await;
        let publish = async {
            let started = Instant::now();
            hub.publish(flood("t", 2500)).await.unwrap();
            assert!(hub.stats().outbox_memory < 13 * KIB * KIB);
            started.elapsed().as_secs_f64()
        };
        let (seconds, read) = tokio::join!(
            publish,
            read(&mut client, 2500, Duration::from_millis(pause))
        );
        assert_eq!(read, outcome);
        assert!(waited.contains(&seconds), "waited {seconds} s");
    }
}

#[tokio::test(start_paused = true)]
async fn patience_with_a_reader_that_holds_publishers_back_runs_out() {
    let hub = Hub::builder()
        .patience(Duration::from_secs(1))
        .build()
        .await
        .unwrap();
    let (mut client, _feed) = subscriber(
        &server(&hub, Limits::default()),
        "default/u",
        &[Key::topic("t")],
    )
    .await;
    let (_, read) = tokio::join!(
        hub.publish(flood("t", 2500)),
        read(&mut client, 2500, Duration::from_millis(2))
    );
    assert_eq!(read, Err(1013));
}

#[tokio::test(start_paused = true)]
async fn patience_runs_out_when_events_come_one_by_one_too() {
    let hub = Hub::builder().patience(Duration::from_secs(1));
    let hub = hub.build().await.unwrap();
    let server = server(&hub, Limits::default());
    let (mut client, _feed) = subscriber(&server, "default/u", &[Key::topic("t")]).await;
    let publish = async {
        let started = Instant::now();
        for event in flood("t", 2500) {
            hub.publish([event]).await.unwrap();
        }
        assert!(started.elapsed() < Duration::from_millis(1200));
    };
    let read_in_gulps = async {
        while client.recv().await.is_ok() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::join!(publish, read_in_gulps);
    assert_eq!(client.peer().close_reason(), Some(CloseReason::Slow));
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_a_spent_budget_puts_over_its_limit_holds_no_one_for_ever() {
    let hub = Hub::builder().budget_bytes(KIB * KIB);
    let hub = hub.build().await.unwrap();
    let server = server(&hub, Limits::default());
    let (mut stalled, _feed) = subscriber(&server, "default/u", &[Key::topic("t")]).await;
    hub.publish(flood("t", 50)).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    let holder = server.connect("/?token=default/u").await.unwrap();
    let mut held = holder.peer().admitted().unwrap().feed().held();
    held.subscribe(Key::topic("big")).await.unwrap();
    hub.publish([event("big", 0, KIB * KIB)]).await.unwrap();

    // A command is followed by a wait for room.
    let command = stalled.send("default/u");
    assert!(timeout(Duration::from_secs(5), command).await.is_ok());
    assert_eq!(stalled.peer().close_reason(), Some(CloseReason::Slow));
}

#[tokio::test(start_paused = true)]
async fn held_feeds_share_one_copy() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default());
    let client = server.connect("/?token=default/u").await.unwrap();
    let mut feeds = Vec::new();
    for _ in 0..10 {
        let mut feed = client.peer().admitted().unwrap().feed().held();
        feed.subscribe(Key::topic("t")).await.unwrap();
        feeds.push(feed);
    }
    hub.publish(flood("t", 50)).await.unwrap();
    assert!((500 * KIB..KIB * KIB).contains(&hub.stats().outbox_memory));
}

#[tokio::test(start_paused = true)]
async fn a_spent_budget_tightens_every_outbox() {
    let hub = Hub::builder()
        .budget_bytes(KIB * KIB)
        .build()
        .await
        .unwrap();
    let server = server(&hub, Limits::default());
    let mut stalled = Vec::new();
    for topic in ["a", "b", "c", "d"] {
        stalled.push(subscriber(&server, "default/u", &[Key::topic(topic)]).await);
        hub.publish(flood(topic, 300)).await.unwrap();
        assert!(hub.stats().outbox_memory < 2 * KIB * KIB);
    }
}

#[tokio::test(start_paused = true)]
async fn subscribers_share_one_copy() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default());
    let mut stalled = Vec::new();
    for _ in 0..50 {
        stalled.push(subscriber(&server, "default/u", &[Key::topic("t"), Key::prefix("")]).await);
    }
    hub.publish(flood("t", 100)).await.unwrap();
    let stats = hub.stats();
    assert!(stats.dialects[0].queued_bytes > 40 * KIB * KIB && stats.outbox_memory < KIB * KIB);
    assert_eq!(
        (stats.dialects[0].deliveries, stats.slowest_peers.len()),
        (5000, 20)
    );
    assert_eq!(
        (
            &*stats.busiest_topics[0].topic,
            stats.busiest_topics[0].events
        ),
        ("t", 100)
    );
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_keeps_the_latest_of_each_key_and_the_newest_droppable_frames() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default().droppable_frames(10));
    let (mut client, _feed) = subscriber(&server, "default/u", &[Key::prefix("l")]).await;
    client.peer().send(format!("[0,{}", "x".repeat(100 * KIB)));
    let ticks = (1..=1000).map(|n| event("latest", n, 0).with_id((n % 2).to_string()));
    hub.publish(ticks).await.unwrap();
    hub.publish((1001..=2000).map(|n| event("lossy", n, 0)))
        .await
        .unwrap();
    sleep(Duration::from_secs(3)).await;
    let expected: Vec<_> = [0, 999, 1000].into_iter().chain(1993..=2000).collect();
    assert_eq!(numbers(&mut client).await, expected);
    assert_eq!(
        (hub.stats().dialects[0].drops, client.peer().close_reason()),
        (1990, None)
    );
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_keeps_up_loses_nothing_under_any_policy() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default().droppable_frames(10));
    for topic in ["latest", "lossy"] {
        let (mut client, _feed) = subscriber(&server, "default/u", &[Key::topic(topic)]).await;
        client.pending().await;
        hub.publish((0..500).map(|n| event(topic, n, 0)))
            .await
            .unwrap();
        assert_eq!(numbers(&mut client).await, (0..500).collect::<Vec<_>>());
    }
}

#[tokio::test(start_paused = true)]
async fn ready_paces_a_long_result_to_its_reader() {
    let hub = Hub::new();
    let (mut client, _feed) = subscriber(&server(&hub, Limits::default()), "default/u", &[]).await;
    let peer = client.peer().clone();
    client.peer().spawn(async move {
        for event in flood("t", 2000) {
            assert!(peer.ready().await && peer.queued_bytes() < 300 * KIB);
            peer.send(event.data().unwrap().as_str());
        }
    });
    sleep(Duration::from_secs(60)).await;
    assert_eq!(read(&mut client, 2000, Duration::ZERO).await, Ok(()));
}
