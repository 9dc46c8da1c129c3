//! Nodes on different servers of a NATS cluster, whose routes are slow or lose messages.

use std::time::Duration;

use isogloss_nats::Nats;

use crate::proxy::Proxy;
use crate::server::NatsServer;
use crate::support::{Node, TRY_AGAIN, event, expect, soon, until};

struct Cluster {
    _servers: Vec<NatsServer>,
    /// The only way to each server's route port, and that port.
    routes: Vec<(Proxy, u16)>,
    nodes: Vec<Node>,
}

impl Cluster {
    async fn start() -> Self {
        let proxies = [Proxy::start().await, Proxy::start().await];
        let (mut servers, mut nodes) = (Vec::new(), Vec::new());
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
        for server in &servers {
            nodes.push(Node::configured(Nats::builder(&server.url()).replicas(2)).await);
        }
        let ports = servers.iter().map(|it| it.port_of("cluster").unwrap());
        Self {
            routes: proxies.into_iter().zip(ports).collect(),
            _servers: servers,
            nodes,
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn a_slow_route_keeps_order_and_a_lossy_one_closes_clients() {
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

    routes.iter().for_each(|it| it.0.delay(Duration::ZERO));
    let mut client = b.subscriber(&["t"]).await;
    routes.iter().for_each(|it| it.0.swallow());
    let mend = async {
        until(|| routes.iter().any(|it| it.0.has_seen("swallowed"))).await;
        routes
            .iter()
            .for_each(|(proxy, port)| proxy.point_at(*port));
    };
    let publish = async {
        // Either answer is right for these, so long as the client sees none of them.
        let _ = a.hub.publish([event("t", "swallowed")]).await;
        while client.peer().close_reason().is_none() {
            let _ = a.hub.publish([event("t", "after the hole")]).await;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    soon(async { tokio::join!(mend, publish) }).await;
    assert_eq!(soon(client.closed()).await.code(), TRY_AGAIN);
}
