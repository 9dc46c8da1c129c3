//! The join between replayed and live events, held to a model, and under real concurrency.

use isogloss_core::history::{Position, Replay, Start};
use isogloss_core::testing::TestClient;
use isogloss_core::*;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::support::*;

const CLIENTS: [(&str, &str); 3] = [("ann", ""), ("bob", "x"), ("cy", "un")];

#[derive(Debug, Clone)]
enum Step {
    /// Each event's topic, its only reader if it has one, and its padding.
    Publish(Vec<(&'static str, Option<&'static str>, usize)>),
    /// Vanishes, and takes the first step of coming back.
    Reconnect(usize),
    /// Seeks, starts, or reads up to this many messages, whichever is next.
    Advance(usize, usize),
}

struct Published {
    event: Event,
    position: Option<Position>,
}

struct Modelled {
    client: TestClient,
    feed: Feed,
    replay: Option<Replay>,
    /// What this connection must get from here on, once it has sought.
    owed: Option<std::collections::VecDeque<usize>>,
    /// What the client would come back with.
    position: Position,
    /// The log's head when the connection sought.
    joined: u64,
}

fn step() -> impl Strategy<Value = Step> {
    let topic = select(&["x", "x", "x.y", "z", "unkept"][..]);
    let reader = proptest::option::weighted(0.2, select(&["ann", "bob"][..]));
    let padding = prop_oneof![6 => Just(0), 4 => Just(9000), 1 => Just(40_000)];
    let client = || 0..CLIENTS.len();
    prop_oneof![
        4 => proptest::collection::vec((topic, reader, padding), 1..16).prop_map(Step::Publish),
        1 => client().prop_map(Step::Reconnect),
        6 => (client(), 0..20usize).prop_map(|(at, count)| Step::Advance(at, count)),
    ]
}

fn is_for(event: &Event, at: usize) -> bool {
    let (user, prefix) = CLIENTS[at];
    event.topic().starts_with(prefix) && event.audience().is_none_or(|to| to == [user])
}

impl Modelled {
    async fn advance(&mut self, at: usize, count: usize, published: &[Published], kept: usize) {
        let Some(owed) = &mut self.owed else {
            let replay = self.feed.seek(Start::After(self.position)).await.unwrap();
            let is_missed = |it: &Published| {
                it.position
                    .is_some_and(|it| it.offset() > self.position.offset())
            };
            let missed = || (0..published.len()).filter(|&n| is_missed(&published[n]));
            assert_eq!(replay.is_whole(), missed().count() <= kept);
            let owed = missed().filter(|&n| replay.is_whole() && is_for(&published[n].event, at));
            self.owed = Some(owed.collect());
            if !replay.is_whole() {
                self.position = replay.head();
            }
            (self.joined, self.replay) = (replay.head().offset(), Some(replay));
            return;
        };
        if let Some(replay) = self.replay.take() {
            return replay.start_and_mark(|at| at.to_string().into());
        }
        for _ in 0..count.min(owed.len()) {
            let text = match self.client.recv().await {
                Ok(message) => message.as_text().unwrap().to_owned(),
                Err(close) => {
                    // Only eviction may end it: the client is never slow.
                    assert_eq!(
                        self.client.peer().close_reason(),
                        Some(CloseReason::TryAgain)
                    );
                    let head = published.iter().filter_map(|it| it.position).count() as u64;
                    assert!(head - self.position.offset() > kept as u64, "{close:?}");
                    return owed.clear();
                }
            };
            let position = text.parse::<Position>().ok().or_else(|| {
                assert_eq!(Some(number(&text)), owed.pop_front());
                published[number(&text)].position
            });
            if let Some(position) = position {
                let next = owed.iter().find_map(|&n| published[n].position);
                assert!(position.offset() >= self.position.offset().min(self.joined));
                assert!(next.is_none_or(|next| next.offset() > position.offset()));
                self.position = position;
            }
        }
    }
}

async fn run(kept: usize, steps: Vec<Step>) {
    // Live events are left to the log from 500,000 bytes on, and no client gets to be slow.
    let hub = Hub::builder()
        .outbox_bytes(1_000_000)
        .build()
        .await
        .unwrap();
    let server = keeper(&hub, kept);
    let connect = async |at: usize, position| {
        let (token, keys) = (
            format!("default/{}", CLIENTS[at].0),
            [Key::prefix(CLIENTS[at].1)],
        );
        let (client, feed) = follower(&server, &token, &keys).await;
        Modelled {
            client,
            feed,
            replay: None,
            owed: None,
            position,
            joined: 0,
        }
    };
    let start = hub.log("default", "all").after(0, 0).await.unwrap().head();
    let (mut clients, mut published) = (Vec::new(), Vec::<Published>::new());
    for at in 0..CLIENTS.len() {
        clients.push(connect(at, start).await);
    }
    let finish = (0..CLIENTS.len() * 4).map(|n| Step::Advance(n / 4, usize::MAX));
    for step in steps.into_iter().chain(finish) {
        match step {
            Step::Reconnect(at) => clients[at] = connect(at, clients[at].position).await,
            Step::Advance(at, count) => clients[at].advance(at, count, &published, kept).await,
            Step::Publish(shapes) => {
                let shapes = (published.len()..).zip(shapes);
                let batch = shapes.map(|(n, (topic, reader, padding))| {
                    let readers = reader.map(|reader| [reader]).into_iter();
                    readers.fold(event(topic, n, padding), Event::with_audience)
                });
                let batch: Vec<_> = batch.collect();
                let receipts = hub.publish_with_receipts(batch.clone()).await.unwrap();
                for (event, receipt) in batch.into_iter().zip(receipts) {
                    for (at, model) in clients.iter_mut().enumerate() {
                        let owed = model.owed.as_mut().filter(|_| is_for(&event, at));
                        owed.into_iter()
                            .for_each(|it| it.push_back(published.len()));
                    }
                    let position = receipt.position_in("all");
                    published.push(Published { event, position });
                }
            }
        }
    }
    for mut model in clients {
        assert_eq!(model.owed.map(|owed| owed.len()), Some(0));
        let rest = model.client.pending().await;
        let is_mark = |it: &Message| it.as_text().unwrap().parse::<Position>().is_ok();
        assert!(rest.iter().all(is_mark), "more than was owed");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_client_that_comes_back_gets_each_event_once_and_in_order_or_is_told(
        kept in select(&[0, 5, 60, 1000, 1000][..]),
        steps in proptest::collection::vec(step(), 30..70),
    ) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(run(kept, steps));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn clients_that_keep_reconnecting_among_racing_publishers_all_see_the_order_of_the_log() {
    const EACH: usize = 450;
    let hub = Hub::new();
    let server = keeper(&hub, 3 * EACH);
    let log = hub.log("default", "all");
    let start = log.after(0, 0).await.unwrap().head();
    let mut clients = tokio::task::JoinSet::new();
    for stay in [17, 47, 113] {
        let server = server.clone();
        clients.spawn(async move {
            let mut got = Vec::new();
            while got.len() < 3 * EACH {
                let (mut client, feed) = follower(&server, "default/a", &[Key::topic("a")]).await;
                let position = Position::new(start.epoch(), got.len() as u64);
                feed.seek(Start::After(position)).await.unwrap().start();
                for _ in 0..stay.min(3 * EACH - got.len()) {
                    got.push(number(&client.text().await));
                }
            }
            got
        });
    }
    for publisher in 0..3 {
        let hub = hub.clone();
        tokio::spawn(async move {
            for first in (publisher * EACH..).step_by(3).take(EACH / 3) {
                let batch = (first..first + 3).map(|n| event("a", n, 400));
                hub.publish(batch).await.unwrap();
                tokio::task::yield_now().await;
            }
        });
    }
    let seen = clients.join_all().await;
    let page = log.after(0, usize::MAX).await.unwrap();
    let logged = page
        .events()
        .iter()
        .map(|it| number(it.data().unwrap().as_str()));
    let logged: Vec<_> = logged.collect();
    assert!(seen.iter().all(|got| *got == logged));
}
