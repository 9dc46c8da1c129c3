//! Holds the registry and the outbox to a model that is too simple to be wrong.

use std::collections::BTreeSet;
use std::sync::Arc;

use isogloss_core::testing::TestClient;
use isogloss_core::*;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::support::*;

const CLIENTS: [(&str, &str); 5] = [
    ("a", "ann"),
    ("a", "ann"),
    ("a", "bob"),
    ("b", "ann"),
    ("b", "cy"),
];
const TOPICS: &[&str] = &["x", "x.y", "x.é", "latest", "lossy"];

#[derive(Debug, Clone)]
enum Step {
    Subscribe(usize, Key),
    Unsubscribe(usize, Key),
    KeepOnlyEven(usize, bool),
    Publish(Vec<(Event, usize)>),
    Read(usize),
}

struct Modelled {
    client: TestClient,
    feed: Feed,
    keys: BTreeSet<Key>,
    only_even: bool,
    owed: Vec<usize>,
    got: Vec<usize>,
}

fn key() -> impl Strategy<Value = Key> {
    prop_oneof![
        select(TOPICS).prop_map(Key::topic),
        (select(TOPICS), select(&["1", "2", "any"][..]))
            .prop_map(|(topic, id)| Key::item(topic, id)),
        select(&["", "x", "x.", "x.e", "l"][..]).prop_map(Key::prefix),
    ]
}

fn event_and_padding() -> impl Strategy<Value = (Event, usize)> {
    let id = proptest::option::of(select(&["1", "2"][..]));
    let users = proptest::collection::vec(select(&["ann", "bob", "cy"][..]), 0..4);
    let padding = prop_oneof![12 => Just(0), 3 => Just(3000), 1 => Just(70_000)];
    let parts = (
        select(&["a", "b"][..]),
        select(TOPICS),
        id,
        proptest::option::weighted(0.3, users),
        padding,
    );
    parts.prop_map(|(tenant, topic, id, users, padding)| {
        let event = Event::new(topic).with_tenant(tenant);
        let event = id.into_iter().fold(event, Event::with_id);
        (users.into_iter().fold(event, Event::with_audience), padding)
    })
}

fn step() -> impl Strategy<Value = Step> {
    let client = || 0..CLIENTS.len();
    prop_oneof![
        5 => (client(), key()).prop_map(|(at, key)| Step::Subscribe(at, key)),
        3 => (client(), key()).prop_map(|(at, key)| Step::Unsubscribe(at, key)),
        1 => (client(), any::<bool>()).prop_map(|(at, on)| Step::KeepOnlyEven(at, on)),
        4 => proptest::collection::vec(event_and_padding(), 1..24).prop_map(Step::Publish),
        2 => client().prop_map(Step::Read),
    ]
}

fn selects(key: &Key, event: &Event) -> bool {
    match key.id() {
        _ if key.is_prefix() => event.topic().starts_with(key.name()),
        _ if key.name() != event.topic() => false,
        Some(id) => event
            .id()
            .is_some_and(|own| id == own.as_bytes() || id == b"any"),
        None => true,
    }
}

async fn run(steps: Vec<Step>) {
    let hub = Hub::builder().outbox_bytes(40_000).build().await.unwrap();
    let server = server(&hub, Limits::default().droppable_frames(8));
    let even: Arc<dyn Filter> =
        Arc::new(|it: &Candidate<'_>| it.attachment::<usize>().unwrap().is_multiple_of(2));
    let mut clients = Vec::new();
    for (tenant, user) in CLIENTS {
        let (client, feed) = subscriber(&server, &format!("{tenant}/{user}"), &[]).await;
        clients.push(Modelled {
            client,
            feed,
            keys: BTreeSet::new(),
            only_even: false,
            owed: vec![],
            got: vec![],
        });
    }
    let mut published: Vec<Event> = Vec::new();
    for step in steps {
        match step {
            Step::Subscribe(at, key) => {
                clients[at].feed.subscribe(key.clone()).await.unwrap();
                clients[at].keys.insert(key);
            }
            Step::Unsubscribe(at, key) => {
                assert_eq!(
                    clients[at].feed.unsubscribe(&key),
                    clients[at].keys.remove(&key)
                );
            }
            Step::KeepOnlyEven(at, on) => {
                clients[at].feed.set_filter(on.then(|| even.clone()));
                clients[at].only_even = on;
            }
            Step::Read(at) => {
                let read = numbers(&mut clients[at].client).await;
                clients[at].got.extend(read);
            }
            Step::Publish(batch) => {
                let start = published.len();
                for (n, (shape, padding)) in (start..).zip(batch) {
                    let event = shape.with_data(event("", n, padding).data().unwrap().clone());
                    for (model, (tenant, user)) in clients.iter_mut().zip(CLIENTS) {
                        if event.tenant() == tenant
                            && event
                                .audience()
                                .is_none_or(|users| users.iter().any(|to| to == user))
                            && model.keys.iter().any(|key| selects(key, &event))
                            && (!model.only_even || n.is_multiple_of(2))
                        {
                            model.owed.push(n);
                        }
                    }
                    published.push(event);
                }
                hub.publish(published[start..].to_vec()).await.unwrap();
            }
        }
    }

    let mut missing = 0;
    for mut model in clients {
        model.got.extend(numbers(&mut model.client).await);
        let is_cut = model.client.peer().close_reason().is_some();
        if is_cut {
            assert_eq!(model.client.closed().await.code(), 1013);
        }
        assert!(
            model.got.is_sorted_by(|a, b| a < b),
            "out of order or repeated"
        );
        assert!(model.got.iter().all(|n| model.owed.contains(n)), "not owed");
        for &n in model.owed.iter().filter(|n| !model.got.contains(n)) {
            let is_after_cut = is_cut && model.got.last().is_none_or(|&last| last < n);
            let is_replaced = |&later: &usize| {
                later > n
                    && published[later].topic() == "latest"
                    && published[later].id() == published[n].id()
            };
            let may_be_dropped = match published[n].topic() {
                "latest" => model.owed.iter().any(is_replaced),
                topic => topic == "lossy",
            };
            assert!(
                is_after_cut || may_be_dropped,
                "event {n} is an unsignalled hole"
            );
            missing += u64::from(!is_after_cut);
        }
    }
    let stats = hub.stats();
    assert!(stats.dialects[0].drops >= missing, "a drop was not counted");
    assert_eq!(
        (stats.dialects[0].subscriptions, stats.outbox_memory),
        (0, 0)
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_client_gets_what_the_model_says(steps in proptest::collection::vec(step(), 20..70)) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(run(steps));
    }
}
