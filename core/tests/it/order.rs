//! Order across a connection's feeds, the start of a subscription, and whom an event leaves out.

use std::sync::Arc;

use isogloss_core::*;

use crate::support::{event, keeper, number, numbers, server, subscriber};

#[tokio::test]
async fn a_batch_keeps_its_order_across_the_feeds_of_a_connection() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default());
    let (mut client, _a) = subscriber(&server, "default/ann", &[Key::topic("a")]).await;
    let mut feeds = Vec::new();
    for key in [Key::topic("b"), Key::prefix("")] {
        let mut feed = client.peer().admitted().unwrap().feed();
        feed.subscribe(key).await.unwrap();
        feeds.push(feed);
    }
    let is_even = |it: &Candidate<'_>| it.attachment::<usize>().unwrap().is_multiple_of(2);
    feeds[1].set_filter(Some(Arc::new(is_even)));
    let topics = ["b", "a", "b", "b", "a"].into_iter().enumerate();
    hub.publish(topics.map(|(n, topic)| event(topic, n, 0)))
        .await
        .unwrap();
    assert_eq!(numbers(&mut client).await, [0, 0, 1, 2, 2, 3, 4, 4]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_acknowledgement_joins_history_to_live_events_while_publishing_goes_on() {
    const LAST: usize = 3000;
    let hub = Hub::new();
    let server = keeper(&hub, LAST + 1);
    let publisher = hub.clone();
    tokio::spawn(async move {
        for n in 0..=LAST {
            publisher.publish([event("a", n, 0)]).await.unwrap();
            tokio::task::yield_now().await;
        }
    });
    let mut clients = Vec::new();
    for _ in 0..20 {
        let (client, mut feed) = subscriber(&server, "default/ann", &[]).await;
        let acknowledge = |now: Moment<'_>| {
            let count = now.latest("all", 0).unwrap().head().offset() as usize;
            client.peer().send("first");
            count
        };
        let missed = feed.subscribe_and([Key::topic("a")], acknowledge).await;
        clients.push((client, feed, missed.unwrap()));
        tokio::task::yield_now().await;
    }
    for (mut client, _feed, missed) in clients {
        assert_eq!(client.text().await, "first");
        for n in missed..=LAST {
            assert_eq!(number(&client.text().await), n);
        }
    }
}

#[tokio::test]
async fn keys_past_the_limit_are_refused_together_and_unacknowledged() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default().subscriptions(2));
    let (_client, mut feed) = subscriber(&server, "default/ann", &[Key::topic("a")]).await;
    let refused = feed.subscribe_and(["b", "c"].map(Key::topic), |_| panic!("acknowledged"));
    assert_eq!(refused.await.err(), Some(SubscribeError::TooMany(2)));
    let again = feed.subscribe_and(["a", "b", "b"].map(Key::topic), |_| ());
    assert_eq!((again.await, feed.keys().len()), (Ok(()), 2));
}

#[tokio::test]
async fn an_event_leaves_out_one_connection_and_none_of_another_hub() {
    let (hub, other) = (Hub::new(), Hub::new());
    let (here, there) = (keeper(&hub, 10), keeper(&other, 10));
    let (mut sender, _a) = subscriber(&here, "default/ann", &[Key::topic("a")]).await;
    let (mut twin, _b) = subscriber(&here, "default/ann", &[Key::topic("a")]).await;
    let (stranger, _c) = subscriber(&there, "default/ann", &[]).await;
    assert_eq!(stranger.peer().id(), sender.peer().id());
    let id = sender.peer().connection_id();
    assert_eq!(id.to_string().parse(), Ok(id));
    let events = [
        event("a", 0, 0).without_connection(stranger.peer().connection_id()),
        event("a", 1, 0).without_connection(id),
        event("a", 2, 0),
    ];
    assert_eq!(hub.reach(&events[1].clone().with_dialect("none")), []);
    hub.publish(events).await.unwrap();
    assert_eq!(numbers(&mut sender).await, [0, 2]);
    assert_eq!(numbers(&mut twin).await, [0, 1, 2]);
}

#[tokio::test]
async fn an_alias_gets_its_user_s_events_and_revocation() {
    let hub = Hub::new();
    let server = server(&hub, Limits::default());
    let (mut client, _feed) = subscriber(&server, "default/ann", &[Key::topic("a")]).await;
    let peer = client.peer().clone();
    assert!(peer.admit_alias(Principal::new("other", "bob")).is_err());
    peer.admit_alias(Principal::new("default", "bob")).unwrap();
    let events = [&["bob"][..], &["ann", "bob"], &["eve"]]
        .into_iter()
        .enumerate();
    let events = Vec::from_iter(events.map(|(n, to)| event("a", n, 0).with_audience(to.to_vec())));
    assert!(peer.may_see(&events[0]) && !peer.may_see(&events[2]));
    hub.publish(events).await.unwrap();
    assert_eq!(numbers(&mut client).await, [0, 1]);
    hub.revoke(Revocation::new("default", "bob")).await.unwrap();
    assert_eq!(client.closed().await.text(), "revoked");
    assert!(hub.peers_of("default", "bob").is_empty());
}
