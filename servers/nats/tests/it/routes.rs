//! Nodes on different servers of a NATS cluster, whose routes are slow or lose messages.

use std::time::Duration;

use futures_util::StreamExt;
use isogloss_core::{Hub, Revocation};
use isogloss_nats::Nats;
use tokio::time::timeout;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, TRY_AGAIN, event, expect, jetstream, soon, until};

struct Cluster {
    servers: Vec<NatsServer>,
    /// The first node's way to its server.
    access: Proxy,
    /// The only way to each server's route port, and that port.
    routes: Vec<(Proxy, u16)>,
    nodes: Vec<Node>,
}

impl Cluster {
    async fn start() -> Self {
        let proxies = [Proxy::start().await, Proxy::start().await];
        let mut servers = Vec::new();
        for (number, other) in [1, 0].into_iter().enumerate() {
            let (own, other) = (proxies[number].port, proxies[other].port);
            let config = format!(
                r#"server_name: s{number}
                cluster {{
                    name: c, listen: "127.0.0.1:-1", advertise: "127.0.0.1:{own}"
                    routes: ["nats://127.0.0.1:{other}"]
                }}"#
            );
            let server = NatsServer::configured(&config).await;
            proxies[number].point_at(server.port_of("cluster").unwrap());
            servers.push(server);
        }
        let ports = servers.iter().map(|it| it.port_of("cluster").unwrap());
        let mut cluster = Self {
            routes: proxies.into_iter().zip(ports).collect(),
            servers,
            access: Proxy::start().await,
            nodes: Vec::new(),
        };
        cluster.access.point_at(cluster.servers[0].port);
        cluster.await_route().await;
        for url in [cluster.access.url(), cluster.servers[1].url()] {
            // With no tables to follow, only pulses can tell a node of a loss.
            let nats = Nats::builder(&url).connect().await.unwrap();
            let hub = Hub::builder().broker(nats.clone()).build().await.unwrap();
            cluster.nodes.push(Node::on(nats, hub));
        }
        // A node is surely known once an event of its own has come.
        for (from, to) in [(0, 1), (1, 0)] {
            let (from, to) = (&cluster.nodes[from], &cluster.nodes[to]);
            soon(async {
                loop {
                    let mut client = to.subscriber(&["hello"]).await;
                    from.publish([event("hello", "")]).await;
                    if let Ok(Ok(_)) = timeout(Duration::from_secs(1), client.recv()).await {
                        break;
                    }
                }
            })
            .await;
        }
        cluster
    }

    async fn await_route(&self) {
        let connect = |at: usize| async_nats::connect(self.servers[at].url());
        let (near, far) = tokio::try_join!(connect(0), connect(1)).unwrap();
        let mut probes = far.subscribe("probe").await.unwrap();
        soon(async {
            while timeout(Duration::from_millis(20), probes.next())
                .await
                .is_err()
            {
                near.publish("probe", "".into()).await.unwrap();
            }
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_broker_of_two_servers_keeps_two_copies() {
    let cluster = Cluster::start().await;
    let join = |at: usize| Node::configured(Nats::builder(&cluster.servers[at].url()));
    let (a, b) = tokio::join!(join(0), join(1));
    let mut client = b.subscriber(&[]).await;
    a.hub
        .revoke(Revocation::new("default", "ann"))
        .await
        .unwrap();
    assert_eq!(soon(client.closed()).await.text(), "revoked");
    let jetstream = jetstream(&cluster.servers[0]).await;
    let stream = jetstream.get_stream("isogloss_table_revocations").await;
    let copies = stream.unwrap().cached_info().cluster.clone().unwrap();
    assert_eq!(copies.replicas.len(), 1, "one beside the leader's");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_slow_route_keeps_subscriptions_and_order() {
    let Cluster { routes, nodes, .. } = &Cluster::start().await;
    let (a, b) = (&nodes[0], &nodes[1]);

    routes
        .iter()
        .for_each(|it| it.0.delay(Duration::from_millis(20)));
    for round in 0..5 {
        let topic = format!("t{round}");
        let mut client = b.subscriber(&[&topic]).await;
        a.publish([event(&topic, 1)]).await;
        b.publish([event(&topic, 2)]).await;
        expect(&mut client, [1, 2]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_loss_between_servers_closes_the_clients_that_missed_it() {
    assert_loss_is_noticed(false).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_loss_is_noticed_though_its_publisher_has_reconnected_since() {
    assert_loss_is_noticed(true).await;
}

async fn assert_loss_is_noticed(publisher_reconnects: bool) {
    let cluster = Cluster::start().await;
    let (routes, a, b) = (&cluster.routes, &cluster.nodes[0], &cluster.nodes[1]);
    let mut client = b.subscriber(&["t"]).await;
    routes.iter().for_each(|it| it.0.swallow());
    // Either answer is right for these, so long as the client sees none of them.
    let publish = async |text| drop(a.hub.publish([event("t", text)]).await);
    if publisher_reconnects {
        soon(publish("swallowed")).await;
        cluster.access.point_at(0);
        a.unready().await;
        routes
            .iter()
            .for_each(|(proxy, port)| proxy.point_at(*port));
        cluster.await_route().await;
        cluster.access.point_at(cluster.servers[0].port);
    } else {
        let mend = async {
            until(|| routes.iter().any(|it| it.0.has_seen("swallowed"))).await;
            routes
                .iter()
                .for_each(|(proxy, port)| proxy.point_at(*port));
        };
        soon(async { tokio::join!(publish("swallowed"), mend) }).await;
    }
    soon(async {
        while client.peer().close_reason().is_none() {
            publish("after the hole").await;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
}
