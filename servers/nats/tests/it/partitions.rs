//! A broker of three servers, of which two cannot reach each other.

use std::time::Duration;

use futures_util::future::join_all;
use isogloss_nats::Nats;
use tokio::time::sleep;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, TRY_AGAIN, event, expect, jetstream, soon, until};

/// The servers `left` and `right`, and `middle`, which leads the roster.
struct Broker {
    left: NatsServer,
    right: NatsServer,
    middle: NatsServer,
    /// The ways between `left` and `right`.
    route: Vec<Proxy>,
    _others: Vec<Proxy>,
}

impl Broker {
    async fn start() -> Self {
        let dead_end = Proxy::start().await;
        let mut ways = Vec::new();
        for ends in [[0, 1], [1, 0], [0, 2], [2, 0], [1, 2], [2, 1]] {
            ways.push((ends, Proxy::start().await));
        }
        let mut servers = Vec::new();
        for number in 0..3 {
            let own = ways.iter().filter(|([from, _], _)| *from == number);
            let urls: Vec<_> = own.map(|(_, proxy)| proxy.url()).collect();
            let port = dead_end.port;
            let server = NatsServer::configured(&format!(
                r#"server_name: s{number}
                cluster {{
                    name: c, listen: "127.0.0.1:-1", advertise: "127.0.0.1:{port}", routes: {urls:?}
                }}"#
            ))
            .await;
            for (_, proxy) in ways.iter().filter(|([_, to], _)| *to == number) {
                proxy.point_at(server.port_of("cluster").unwrap());
            }
            servers.push(server);
        }
        // Nodes on all servers can join together only once all routes are up.
        let urls: Vec<_> = servers.iter().map(NatsServer::url).collect();
        for node in join_all(urls.iter().map(|url| events_only(url))).await {
            node.nats.close().await;
        }
        let jetstream = jetstream(&servers[0]).await;
        let roster = jetstream.get_stream("isogloss_roster_nodes").await.unwrap();
        let leader = roster.cached_info().cluster.clone().unwrap().leader;
        let leader: usize = leader.unwrap()[1..].parse().unwrap();

        let (others, route): (Vec<_>, _) = ways.into_iter().partition(|it| it.0.contains(&leader));
        let middle = servers.remove(leader);
        Self {
            left: servers.remove(0),
            right: servers.remove(0),
            middle,
            route: route.into_iter().map(|it| it.1).collect(),
            _others: others.into_iter().map(|it| it.1).collect(),
        }
    }

    /// A node on each of `left`, `right` and `middle`.
    async fn nodes(&self) -> [Node; 3] {
        let [left, right, middle] = [&self.left, &self.right, &self.middle].map(NatsServer::url);
        tokio::join!(
            events_only(&left),
            events_only(&right),
            events_only(&middle)
        )
        .into()
    }
}

/// With no tables, whose leaders could be anywhere.
async fn events_only(urls: &str) -> Node {
    let nats = Nats::builder(urls).connect().await.unwrap();
    let hub = isogloss_core::Hub::builder().broker(nats.clone());
    Node::on(nats, hub.build().await.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_client_beyond_a_broken_route_gets_no_later_event_of_another_node() {
    let broker = Broker::start().await;
    let [left, right, middle] = broker.nodes().await;
    let mut cut_off = right.subscriber(&["t"]).await;
    let mut bystander = middle.subscriber(&["t"]).await;

    broker.route.iter().for_each(Proxy::swallow);
    left.publish([event("t", 1)]).await;
    middle.publish([event("t", 2)]).await;
    expect(&mut bystander, [1, 2]).await;
    assert_eq!(soon(cut_off.recv()).await.unwrap_err().code(), TRY_AGAIN);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_newcomer_beyond_a_broken_route_moves_to_a_server_that_reaches_all() {
    let broker = Broker::start().await;
    let member = events_only(&broker.left.url()).await;
    let mut old_client = member.subscriber(&["t"]).await;
    broker.route.iter().for_each(Proxy::swallow);

    let (first, second) = (Proxy::start().await, Proxy::start().await);
    first.point_at(broker.right.port);
    let urls = format!("{},{}", first.url(), second.url());
    let (newcomer, ()) = tokio::join!(events_only(&urls), async {
        until(|| first.has_seen("isogloss.pulse")).await;
        second.point_at(broker.middle.port);
    });
    let mut new_client = newcomer.subscriber(&["t"]).await;
    member.publish([event("t", 1)]).await;
    expect(&mut old_client, [1]).await;
    expect(&mut new_client, [1]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_dead_node_costs_the_clients_of_others_nothing_and_leaves_no_entry() {
    let broker = Broker::start().await;
    let [left, right, middle] = broker.nodes().await;
    let mut client = middle.subscriber(&["t"]).await;
    drop(right);
    left.publish([event("t", 1)]).await;
    middle.publish([event("t", 2)]).await;
    expect(&mut client, [1, 2]).await;

    let jetstream = jetstream(&broker.middle).await;
    let roster = jetstream.get_stream("isogloss_roster_nodes").await.unwrap();
    soon(async { while roster.get_info().await.unwrap().state.messages != 2 {} }).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_whose_own_server_was_frozen_expels_no_one() {
    let broker = Broker::start().await;
    let [left, right, _middle] = broker.nodes().await;
    let mut client = right.subscriber(&["t"]).await;
    broker.left.freeze();
    tokio::join!(left.publish([event("t", 1)]), async {
        // Longer than a node is waited for, and shorter than a server is.
        sleep(Duration::from_millis(2700)).await;
        broker.left.thaw();
    });
    right.publish([event("t", 2)]).await;
    expect(&mut client, [1, 2]).await;
}
