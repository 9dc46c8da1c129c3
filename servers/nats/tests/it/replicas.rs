//! A broker of three servers, of which one dies, leaves or is behind.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use isogloss_core::Revocation;
use isogloss_nats::Nats;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, TRY_AGAIN, jetstream, soon};

pub(crate) struct Broker {
    pub(crate) servers: Vec<NatsServer>,
    /// The only way to each server's route port.
    routes: Vec<Proxy>,
}

impl Broker {
    pub(crate) async fn start() -> Self {
        let routes = join_all([(); 3].map(|()| Proxy::start())).await;
        let urls: Vec<_> = routes.iter().map(Proxy::url).collect();
        let mut servers = Vec::new();
        for (number, route) in routes.iter().enumerate() {
            let port = route.port;
            let server = NatsServer::configured(&format!(
                r#"server_name: s{number}
                lame_duck_grace_period: "100s", lame_duck_duration: "200s"
                cluster {{
                    name: c, listen: "127.0.0.1:-1", advertise: "127.0.0.1:{port}", routes: {urls:?}
                }}"#
            ))
            .await;
            route.point_at(server.port_of("cluster").unwrap());
            servers.push(server);
        }
        Self { servers, routes }
    }

    /// The places of the server that leads the revocations, and of one that follows it.
    async fn roles(&self) -> (usize, usize) {
        let jetstream = jetstream(&self.servers[0]).await;
        let stream = jetstream.get_stream("isogloss_table_revocations").await;
        let cluster = stream.unwrap().cached_info().cluster.clone().unwrap();
        assert_eq!(cluster.replicas.len(), 2);
        let leader = cluster.leader.unwrap()[1..].parse().unwrap();
        (leader, (leader + 1) % 3)
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn nodes_that_start_while_a_server_is_behind_admit_no_revoked_user() {
    let mut broker = Broker::start().await;
    let issued = SystemTime::now();
    Node::join(&broker.servers[0].url())
        .await
        .nats
        .close()
        .await;
    let (leader, behind) = broker.roles().await;
    let url = broker.servers[leader].url();
    broker.servers[behind].kill();

    let node = Node::join(&url).await;
    let long = |user| Revocation::new("t", format!("{user:020000}"));
    let revoked = join_all((0..100).map(|user| node.hub.revoke(long(user)))).await;
    revoked.into_iter().for_each(Result::unwrap);
    node.revoke_ann().await;

    for route in &broker.routes {
        route.delay(Duration::from_millis(10));
    }
    let server = &mut broker.servers[behind];
    server.restart().await;
    broker.routes[behind].point_at(server.port_of("cluster").unwrap());
    let newcomer = async |_| assert!(!Node::join(&url).await.admits_ann(issued).await);
    join_all((0..6).map(newcomer)).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_leaves_a_lame_duck_at_its_notice() {
    let broker = Broker::start().await;
    let (first, second) = (Proxy::start().await, Proxy::start().await);
    first.point_at(broker.servers[0].port);
    let node = Node::configured(Nats::builder(&format!("{},{}", first.url(), second.url()))).await;
    let mut client = node.subscriber(&["t"]).await;
    second.point_at(broker.servers[1].port);

    // It would throw its clients off only long after this test has timed out.
    broker.servers[0].signal("-USR2");
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
    node.ready().await;
    assert!(second.has_seen("CONSUMER.CREATE"));
    node.revoke_ann().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_node_that_starts_during_an_election_is_ready_after_it() {
    let mut broker = Broker::start().await;
    let issued = SystemTime::now();
    let first = Node::join(&broker.servers[0].url()).await;
    first.revoke_ann().await;
    first.nats.close().await;
    let (leader, other) = broker.roles().await;
    broker.servers[leader].kill();
    let node = Node::join(&broker.servers[other].url()).await;
    assert!(!node.admits_ann(issued).await);
    node.revoke_ann().await;
}
