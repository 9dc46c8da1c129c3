use isogloss_core::{CloseReason, Event, Json};

use crate::support::*;

fn news(numbers: std::ops::Range<usize>, len: usize) -> impl Iterator<Item = Event> {
    numbers.map(move |n| Event::new("news").with_data(Json::parse(&text(n, len)).unwrap()))
}

fn text(n: usize, len: usize) -> String {
    format!("\"{n:0>len$}\"")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_cuts_stalled_readers_and_reaches_a_healthy_one_whole() {
    const EVENTS: usize = 25_000;
    let server = Server::echo();
    let mut stalled = Vec::new();
    for _ in 0..20 {
        stalled.push(server.connect("/").await);
    }
    let mut healthy = server.connect("/").await;
    let reading = tokio::spawn(async move {
        for n in 0..EVENTS {
            assert_eq!(healthy.text().await, text(n, 2000));
        }
    });
    soon(server.hub.publish(news(0..EVENTS, 2000)))
        .await
        .unwrap();
    reading.await.unwrap();
    assert_eq!(server.closes(CloseReason::Slow), 20);

    // What a cut reader does get has no hole, and ends in a close that says so.
    let mut n = 0;
    let close = loop {
        match stalled[0].frame().await {
            (TEXT, payload) => assert_eq!(payload, text(n, 2000).as_bytes()),
            other => break other,
        }
        n += 1;
    };
    assert_eq!(
        (close.0, &close.1[..2]),
        (CLOSE, &1013u16.to_be_bytes()[..])
    );
}

#[tokio::test]
async fn one_event_larger_than_the_outbox_is_delivered() {
    let server = Server::echo();
    let mut client = server.connect("/").await;
    let large = format!("\"{}\"", "x".repeat(15 << 20));
    let event = Event::new("news").with_data(Json::parse(&large).unwrap());
    let (published, received) = tokio::join!(server.hub.publish([event]), client.text());
    published.unwrap();
    assert!(received == large);
}

#[tokio::test]
async fn a_reader_that_does_not_read_still_has_its_pings_answered_first() {
    let server = Server::echo();
    let mut client = server.connect("/").await;
    server.hub.publish(news(0..2000, 2000)).await.unwrap();
    let peer = server.hub.peers().remove(0);
    assert!(peer.queued_bytes() > 1 << 20);
    client.write(frame(PING, "there?")).await;
    let mut passed = 0;
    while client.frame().await.0 == TEXT {
        passed += 1;
    }
    assert!(passed < 2000, "the pong came last");
    for n in passed..2000 {
        assert_eq!(client.text().await, text(n, 2000));
    }
}

#[tokio::test]
async fn pongs_do_not_pile_up_for_a_reader_that_does_not_read() {
    let (heard, mut hears) = tokio::sync::mpsc::unbounded_channel();
    let heard = Some(heard);
    let server = Server::with(|builder| {
        builder.mount(Echo {
            heard,
            ..Echo::new()
        })
    });
    let mut client = server.connect("/").await;
    server.hub.publish(news(0..1000, 2000)).await.unwrap();
    let before = server.hub.stats().outbox_memory;

    let pings = (0..5000).flat_map(|n| frame(PING, n.to_string()));
    client
        .write(pings.chain(frame(TEXT, "done")).collect::<Vec<_>>())
        .await;
    soon(hears.recv()).await;
    assert!(server.hub.stats().outbox_memory < before + 10_000);
    while client.frame().await != (PONG, b"4999".to_vec()) {}
}
