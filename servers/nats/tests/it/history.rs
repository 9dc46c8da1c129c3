//! History, shared through JetStream.

use std::ops::Range;

use isogloss_core::history::{Keep, Position, Start};
use isogloss_core::http::{Handshake, Refusal, RequestExt};
use isogloss_core::testing::{TestClient, TestServer};
use isogloss_core::*;

use crate::proxy::Proxy;
use crate::replicas::Broker;
use crate::server::NatsServer;
use crate::support::*;

const LOG: &str = "isogloss_history_log";

/// Keeps 100 events of each topic but `unkept`, in a log of its name. A client gets all topics, and
/// follows the log `a`: from `?after=`, with the message `gap` if that is one.
struct Keeper;

struct Following(#[expect(dead_code)] Feed);

#[async_trait]
impl Dialect for Keeper {
    fn endpoint(&self) -> Endpoint {
        Endpoint::new("keeper").keeps_history()
    }

    async fn accept(
        &self,
        shake: &mut Handshake,
        peer: &Peer,
    ) -> Result<Box<dyn Session>, Refusal> {
        let after = shake.request().query("after").map(|it| it.parse().unwrap());
        let admitted = peer.admit(Principal::anonymous(DEFAULT_TENANT))?;
        let mut feed = admitted.feed().following("a");
        feed.subscribe(Key::prefix("")).await.unwrap();
        let replay = feed
            .seek(after.map_or(Start::Now, Start::After))
            .await
            .unwrap();
        if !replay.is_whole() {
            peer.send("gap");
        }
        replay.start();
        Ok(Box::new(Following(feed)))
    }

    fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        frame.push_str(event.id().unwrap_or_default());
        Ok(())
    }

    fn keep(&self, event: &Event, add: &mut dyn FnMut(Keep)) {
        if event.topic() != "unkept" {
            add(Keep::new(event.topic(), 100));
        }
    }
}

#[async_trait]
impl Session for Following {
    async fn message(&mut self, _: &Peer, _: Message) {}
}

struct Keeping(Node, TestServer);

impl Keeping {
    async fn join(url: &str) -> Self {
        let node = Node::join(url).await;
        let server = TestServer::new(&node.hub, Keeper);
        soon(node.hub.open_history()).await.unwrap();
        Self(node, server)
    }

    async fn client(&self, after: Option<Position>) -> TestClient {
        self.0.ready().await;
        let query = after.map(|at| format!("?after={at}")).unwrap_or_default();
        soon(self.1.connect(&format!("/{query}"))).await.unwrap()
    }

    /// Gives the position of the last.
    async fn publish(&self, topic: &str, numbers: Range<usize>, padding: usize) -> Position {
        self.0.ready().await;
        let events = numbers.map(|n| event(topic, n).with_bytes(vec![0; padding]));
        let receipts = soon(self.0.hub.publish_with_receipts(events))
            .await
            .unwrap();
        receipts.last().unwrap().position_in(topic).unwrap()
    }

    async fn read(&self, log: &str) -> (Position, Vec<Event>) {
        self.0.ready().await;
        let page = soon(self.0.hub.log(DEFAULT_TENANT, log).after(0, 100))
            .await
            .unwrap();
        (page.head(), page.events().to_vec())
    }
}

/// Waits until the log's first messages have made way for a snapshot.
async fn compacted(server: &NatsServer) {
    let mut log = jetstream(server).await.get_stream(LOG).await.unwrap();
    soon(async {
        while log.info().await.unwrap().state.bytes > 2 << 20 {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    })
    .await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn racing_publishers_have_one_order_and_a_position_outlives_its_node() {
    let server = NatsServer::start().await;
    let url = server.url();
    let (a, b) = tokio::join!(Keeping::join(&url), Keeping::join(&url));
    let start = a.read("a").await.0;
    let (mut on_a, mut on_b) = (a.client(None).await, b.client(None).await);
    let race = async |node: &Keeping, first: usize| {
        for n in (first..first + 40).step_by(2) {
            node.publish("a", n..n + 2, 0).await;
        }
    };
    tokio::join!(race(&a, 0), race(&b, 40));
    let (head, events) = a.read("a").await;
    assert_eq!(head, Position::new(start.epoch(), 80));
    let ids = || events.iter().map(|event| event.id().unwrap());
    expect(&mut on_a, ids()).await;
    expect(&mut on_b, ids()).await;

    drop((a, on_a));
    let late = Keeping::join(&url).await;
    for node in [&b, &late] {
        let mut back = node.client(events[69].position_in("a")).await;
        expect(&mut back, ids().skip(70)).await;
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn kept_and_unkept_events_stay_in_order_also_on_a_node_that_keeps_nothing() {
    let server = NatsServer::start().await;
    let other = Node::join(&server.url()).await;
    let mut plain = other.subscriber(&["^"]).await;
    assert!(jetstream(&server).await.get_stream(LOG).await.is_err());
    let keeping = Keeping::join(&server.url()).await;
    let mut following = keeping.client(None).await;
    for n in (0..120).step_by(4) {
        let mixed = [event("unkept", n + 1), event("a", n + 2)];
        keeping.0.publish([event("unkept", n)]).await;
        keeping.0.publish(mixed).await;
        keeping.0.publish([event("unkept", n + 3)]).await;
    }
    expect(&mut plain, 0..120).await;
    expect(&mut following, 0..120).await;

    // One that starts later has missed an event by the time that it hears of the log.
    let late = Node::join(&server.url()).await;
    let mut missing = late.subscriber(&["^"]).await;
    keeping.publish("a", 0..1, 0).await;
    assert_eq!(soon(missing.closed()).await.code(), TRY_AGAIN);
    late.ready().await;
    let mut returned = late.subscriber(&["^"]).await;
    keeping.publish("a", 1..2, 0).await;
    expect(&mut returned, [1]).await;

    let several = |topic| {
        event(topic, 7)
            .with_dialect("keeper")
            .with_alternates(["b"])
    };
    assert!(keeping.0.hub.publish([several("unkept")]).await.is_err());
    keeping.0.publish([several("a")]).await;
    expect(&mut following, [0, 1, 7]).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn nodes_that_come_or_return_after_a_compaction_agree_with_one_that_saw_all() {
    let (server, proxy) = (NatsServer::start().await, Proxy::start().await);
    proxy.point_at(server.port);
    let (a, away) = (
        Keeping::join(&server.url()).await,
        Keeping::join(&proxy.url()).await,
    );
    a.publish("quiet", 0..1, 0).await;
    let mut cut = away.client(None).await;
    proxy.point_at(0);
    assert_eq!(soon(cut.closed()).await.code(), TRY_AGAIN);
    let seen = a.publish("a", 0..700, 5000).await;
    compacted(&server).await;
    a.publish("a", 700..702, 0).await;

    proxy.point_at(server.port);
    for node in [away, Keeping::join(&server.url()).await] {
        for log in ["a", "quiet"] {
            assert!(node.read(log).await == a.read(log).await);
        }
        expect(&mut node.client(Some(seen)).await, 700..702).await;
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn history_outlives_the_broker_s_restart_and_its_loss_is_a_gap() {
    let mut server = NatsServer::start().await;
    let node = Keeping::join(&server.url()).await;
    let seen = node.publish("a", 0..1, 0).await;
    node.publish("a", 1..2, 0).await;
    for (is_lost, first) in [(false, "1"), (true, "gap")] {
        server.kill();
        node.0.unready().await;
        assert!(node.0.hub.publish([event("a", "refused")]).await.is_err());
        if is_lost {
            server.lose_data();
        }
        server.restart().await;
        let head = node.publish("a", 2..4, 0).await;
        assert_eq!(head.epoch() != seen.epoch(), is_lost);
        expect(&mut node.client(Some(seen)).await, [first]).await;
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn messages_that_an_operator_removed_start_a_new_epoch_on_all_nodes() {
    let server = NatsServer::start().await;
    let first = Keeping::join(&server.url()).await;
    let log = jetstream(&server).await.get_stream(LOG).await.unwrap();
    for is_purged in [false, true] {
        let seen = first.publish("a", 0..1, 0).await;
        first.publish("a", 1..2, 0).await;
        first.publish("a", 2..3, 0).await;
        if is_purged {
            log.purge().await.unwrap();
        } else {
            log.delete_message(2).await.unwrap();
        }
        let second = Keeping::join(&server.url()).await;
        let head = second.publish("a", 3..5, 0).await;
        assert!(head.epoch() != seen.epoch() && head.offset() == 2);
        let third = Keeping::join(&server.url()).await;
        for node in [&first, &third] {
            assert_eq!(node.read("a").await.0, head);
            expect(&mut node.client(Some(seen)).await, ["gap"]).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_broker_that_has_lost_its_last_messages_gives_no_position_twice() {
    let mut server = NatsServer::start().await;
    let node = Keeping::join(&server.url()).await;
    node.publish("a", 0..1, 0).await;
    server.kill();
    node.0.unready().await;
    let backup = server.back_up();
    server.restart().await;
    let seen = node.publish("a", 1..2, 0).await;
    server.kill();
    node.0.unready().await;
    server.replace_data(&backup);
    server.restart().await;
    assert_ne!(node.publish("a", 2..4, 0).await.epoch(), seen.epoch());
    expect(&mut node.client(Some(seen)).await, ["gap"]).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_newer_stream_is_refused() {
    let server = NatsServer::start().await;
    drop(Keeping::join(&server.url()).await);
    let jetstream = jetstream(&server).await;
    let mut config = jetstream
        .get_stream(LOG)
        .await
        .unwrap()
        .cached_info()
        .config
        .clone();
    config.description = config
        .description
        .map(|it| it.replace("\"version\":1", "\"version\":2"));
    jetstream.update_stream(config).await.unwrap();
    let node = Node::join(&server.url()).await;
    let _server = TestServer::new(&node.hub, Keeper);
    let error = node.hub.open_history().await.unwrap_err().to_string();
    assert!(error.contains("has format version 2"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn what_was_acknowledged_outlives_the_server_that_led_the_log() {
    let mut broker = Broker::start().await;
    Keeping::join(&broker.servers[0].url())
        .await
        .0
        .nats
        .close()
        .await;
    let log = jetstream(&broker.servers[0])
        .await
        .get_stream(LOG)
        .await
        .unwrap();
    let leader = log.cached_info().cluster.clone().unwrap().leader.unwrap();
    let leader: usize = leader[1..].parse().unwrap();
    let urls = [1, 2].map(|step| broker.servers[(leader + step) % 3].url());
    let (a, b) = tokio::join!(Keeping::join(&urls[0]), Keeping::join(&urls[1]));
    let seen = a.publish("a", 0..1, 0).await;
    a.publish("a", 1..5, 0).await;

    broker.servers[leader].kill();
    // An attempt that is refused may be kept all the same, so these go to another log.
    while soon(a.0.hub.publish([event("b", 0)])).await.is_err() {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    assert_eq!(
        a.publish("a", 5..8, 0).await,
        Position::new(seen.epoch(), 8)
    );
    expect(&mut b.client(Some(seen)).await, 1..8).await;
}
