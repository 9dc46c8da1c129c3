//! Presence on hubs that share one table, from which each can be cut off.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::http::{Handshake, Refusal};
use isogloss_core::presence::{self, Notice, Observer, Room, Seat};
use isogloss_core::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};
use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::*;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

const LONG_ENOUGH: Duration = Duration::from_secs(15);

#[derive(Default)]
struct Shared {
    log: Vec<Change>,
    /// Each with how much of the log it has had.
    readers: Vec<(Arc<dyn Replica>, usize, watch::Receiver<bool>)>,
}

#[derive(Clone)]
struct Way(Arc<Mutex<Shared>>, watch::Receiver<bool>);

/// What nodes have told the world, and what one has told its clients.
#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<String>>>);

struct Witness {
    seen: Lines,
    told: Lines,
}

struct Node {
    hub: Hub,
    server: TestServer,
    is_cut: watch::Sender<bool>,
    seen: Lines,
}

impl Shared {
    fn pass_on(&mut self) {
        for (replica, had, is_cut) in &mut self.readers {
            if !*is_cut.borrow() {
                replica.apply(&self.log[std::mem::replace(had, self.log.len())..]);
            }
        }
    }

    fn keys(&self) -> BTreeSet<&str> {
        let mut keys = BTreeSet::new();
        for change in &self.log {
            match change.value() {
                Some(_) => keys.insert(change.key()),
                None => keys.remove(change.key()),
            };
        }
        keys
    }
}

#[async_trait]
impl Storage for Way {
    async fn open(
        &self,
        spec: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError> {
        if spec.name() == "presence" {
            let mut shared = self.0.lock();
            shared.readers.push((replica, 0, self.1.clone()));
            shared.pass_on();
        }
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Table for Way {
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        drop(self.1.clone().wait_for(|is_cut| !is_cut).await);
        let mut shared = self.0.lock();
        shared.log.extend(changes);
        shared.pass_on();
        Ok(())
    }
}

#[async_trait]
impl Dialect for Witness {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("witness").keeps_presence()
    }

    async fn accept(&self, _: &mut Handshake, _: &Peer) -> Result<Box<dyn Session>, Refusal> {
        struct Silent;
        #[async_trait]
        impl Session for Silent {
            async fn message(&mut self, _: &Peer, _: Message) {}
        }
        Ok(Box::new(Silent))
    }

    fn presence_changed(&self, _: &Hub, change: &presence::Change, _: &mut dyn FnMut(Event)) {
        let joined = change.joined().map(|it| format!("+{}", it.user()));
        let left = change.left().map(|it| format!("-{}", it.user()));
        let line = joined
            .or(left)
            .unwrap_or(change.after().connections.to_string());
        self.told
            .0
            .lock()
            .extend(change.is_ours().then(|| line.clone()));
        let late = if change.is_late() { " late" } else { "" };
        self.seen.0.lock().push(line + late);
    }
}

impl Observer for Lines {
    fn notice(&self, it: Notice<'_>) {
        let key = it.key().map(|key| key.name().to_owned());
        let detail = key.or(it.reason().map(|it| it.name().into()));
        let line = format!(
            "{:?} {} {}",
            it.step(),
            it.user(),
            detail.unwrap_or_default()
        );
        self.0.lock().push(line.trim().into());
    }
}

impl Lines {
    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }
}

impl Node {
    async fn start(shared: &Arc<Mutex<Shared>>, told: &Lines) -> Self {
        let (is_cut, seen) = (watch::Sender::new(false), Lines::default());
        let storage = Way(Arc::clone(shared), is_cut.subscribe());
        let hub = Hub::builder().storage(storage).build().await.unwrap();
        let witness = Witness {
            seen: seen.clone(),
            told: told.clone(),
        };
        let server = TestServer::new(&hub, witness);
        hub.presence().await.unwrap();
        Self {
            hub,
            server,
            is_cut,
            seen,
        }
    }

    async fn client(&self, user: &str) -> TestClient {
        let client = self.server.connect("/").await.unwrap();
        client.peer().admit(Principal::new("t", user)).unwrap();
        client
    }

    async fn join(&self, user: &str, info: &str) -> Seat {
        let (client, info) = (self.client(user).await, Json::parse(info).ok());
        client.peer().join(&room(), user, info).await.unwrap()
    }

    async fn users(&self) -> Vec<String> {
        let users = self.hub.presence().await.unwrap().users(&room());
        let users = users
            .iter()
            .map(|it| format!("{} {:?}", it.user(), it.info().unwrap()));
        Vec::from_iter(BTreeSet::from_iter(users))
    }
}

fn room() -> Room {
    Room::new("witness", "t", "hall")
}

async fn cluster() -> ([Node; 3], Lines, Arc<Mutex<Shared>>) {
    let (shared, told) = (Arc::default(), Lines::default());
    let start = || Node::start(&shared, &told);
    (tokio::join!(start(), start(), start()).into(), told, shared)
}

#[tokio::test(start_paused = true)]
async fn a_user_stays_with_the_first_info_until_the_last_socket_has_left() {
    let ([a, b, c], told, shared) = cluster().await;
    let (first, second) = (a.join("ann", "1").await, b.join("ann", "2").await);
    let presence = c.hub.presence().await.unwrap();
    let occupancy = presence.occupancy(&room());
    assert_eq!((occupancy.connections, occupancy.users), (2, 1));
    assert_eq!(presence.rooms("t", "ha"), [(room(), occupancy)]);
    assert_eq!(
        (presence.rooms("t", "hb"), presence.rooms("s", "")),
        (vec![], vec![])
    );
    assert_eq!(
        presence.occupancy(&room().with_scope("other")).connections,
        0
    );
    assert_eq!(Node::start(&shared, &told).await.users().await, ["ann 1"]);

    drop(first);
    sleep(LONG_ENOUGH).await;
    assert_eq!(c.users().await, ["ann 1"]);
    drop(second);
    sleep(LONG_ENOUGH).await;
    assert!(presence.rooms("t", "").is_empty());
    for lines in [told, a.seen, b.seen, c.seen] {
        assert_eq!(lines.take(), ["+ann", "+ann", "-ann", "-ann"]);
    }
}

#[tokio::test(start_paused = true)]
async fn seats_that_only_count_are_one_row_for_each_node() {
    let ([a, b, _c], told, shared) = cluster().await;
    let mut seats = Vec::new();
    for node in [&a, &a, &b] {
        seats.push(node.client("").await.peer().occupy(&room()).await.unwrap());
    }
    sleep(LONG_ENOUGH).await;
    assert_eq!(shared.lock().keys().len(), 3 + 2);
    seats.truncate(1);
    sleep(LONG_ENOUGH).await;
    assert_eq!(told.take(), ["1", "2", "3", "2", "1"]);
}

#[tokio::test(start_paused = true)]
async fn a_silent_node_s_members_leave_once_and_return_with_it() {
    let ([a, b, c], told, shared) = cluster().await;
    let _seats = [a.join("ann", "1").await, b.join("bob", "2").await];
    let eve = a.join("eve", "3").await;
    _ = [&told, &a.seen, &b.seen, &c.seen].map(Lines::take);

    a.is_cut.send_replace(true);
    sleep(LONG_ENOUGH).await;
    for lines in [&told, &b.seen, &c.seen] {
        assert_eq!(lines.take(), ["-eve", "-ann"]);
    }
    assert_eq!(c.users().await, ["bob 2"]);

    drop(eve);
    a.is_cut.send_replace(false);
    sleep(LONG_ENOUGH).await;
    for lines in [&told, &b.seen, &c.seen] {
        assert_eq!(lines.take(), ["+ann"]);
    }
    assert_eq!(a.seen.take()[..2], ["-eve late", "-ann late"]);
    assert_eq!(a.users().await, ["ann 1", "bob 2"]);
    sleep(Duration::from_mins(11)).await;
    assert_eq!(shared.lock().keys().len(), 3 + 2);
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_all_is_no_one_s_death_and_a_lost_table_is_filled_again() {
    let (nodes, told, shared) = cluster().await;
    let _seat = nodes[0].join("ann", "1").await;
    for is_cut in [true, false] {
        nodes
            .iter()
            .for_each(|it| _ = it.is_cut.send_replace(is_cut));
        sleep(4 * LONG_ENOUGH).await;
    }
    assert_eq!(told.take(), ["+ann"]);

    let all: Vec<_> = shared
        .lock()
        .keys()
        .into_iter()
        .map(Change::delete)
        .collect();
    shared.lock().log.extend(all);
    sleep(LONG_ENOUGH).await;
    assert_eq!(told.take(), ["-ann", "+ann"]);
    assert_eq!(nodes[2].users().await, ["ann 1"]);
}

#[tokio::test(start_paused = true)]
async fn an_observer_hears_of_each_connection_in_order_and_from_one_survivor() {
    let (nodes, _, _) = cluster().await;
    let heard = Lines::default();
    for node in &nodes {
        node.hub.observe(heard.clone()).await.unwrap();
    }
    let mut held = Vec::new();
    for user in ["ann", "bob"] {
        let client = nodes[0].client(user).await;
        let mut feed = client.peer().admitted().unwrap().feed();
        feed.subscribe(Key::topic("a")).await.unwrap();
        feed.subscribe_and([Key::prefix("b")], |_| ())
            .await
            .unwrap();
        feed.unsubscribe(&Key::topic("a"));
        let steps = [
            "Opened _",
            "Subscribed _ a",
            "Subscribed _ b",
            "Unsubscribed _ a",
        ];
        assert_eq!(heard.take(), steps.map(|it| it.replace('_', user)));
        held.push((client, feed));
    }
    held[0].0.peer().close(CloseReason::Revoked);
    sleep(LONG_ENOUGH).await;
    assert_eq!(heard.take(), ["Unsubscribed ann b", "Closed ann revoked"]);

    nodes[0].is_cut.send_replace(true);
    sleep(LONG_ENOUGH).await;
    assert_eq!(heard.take(), ["Unsubscribed bob b", "Closed bob"]);
    nodes[0].is_cut.send_replace(false);
    sleep(LONG_ENOUGH).await;
    assert_eq!(heard.take(), ["Opened bob", "Subscribed bob b"]);
}

#[tokio::test]
async fn too_much_information_is_refused_and_costs_no_socket() {
    let ([a, ..], ..) = cluster().await;
    let (client, info) = (a.client("ann").await, Json::encode(&"x".repeat(1 << 20)));
    let refused = client.peer().join(&room(), "ann", info.ok()).await;
    assert_eq!(refused.err(), Some(SubscribeError::TooLarge));
    assert_eq!(client.peer().close_reason(), None);
}
