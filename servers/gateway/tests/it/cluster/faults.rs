//! Whose clients a fault costs. What must survive faults is checked by `conformance/faults`.

use serde_json::json;

use super::{DIALECTS, NatsServer, node};
use crate::support::{Gateway, Socket, until};

const TRY_AGAIN: u16 = 1013;

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_dead_gateway_costs_the_clients_of_others_nothing() {
    let server = NatsServer::start().await;
    let (mut dying, other) = tokio::join!(node(&server, DIALECTS), node(&server, DIALECTS));
    let mut client = subscriber(&other).await;
    assert_delivers(&dying, &mut client).await;
    dying.signal("KILL").await;
    assert_delivers(&other, &mut client).await;
    dying.crash_and_restart().await;
    assert_delivers(&dying, &mut client).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_gateway_without_its_broker_says_so_until_it_is_back() {
    let mut server = NatsServer::start().await;
    let gateway = node(&server, DIALECTS).await;
    let mut client = subscriber(&gateway).await;
    server.kill();
    assert_eq!(client.closed().await, TRY_AGAIN);
    assert_eq!(gateway.get("ready").await.status, 503);
    let refusal = gateway.post("publish", json!({"topic": "t"})).await;
    assert_eq!(refusal.status, 503);

    server.restart().await;
    until(async || gateway.get("ready").await.status == 200).await;
    assert_delivers(&gateway, &mut subscriber(&gateway).await).await;
}

async fn subscriber(gateway: &Gateway) -> Socket {
    let token = gateway.run(&["token", "freesdn"]).await;
    let path = format!("/api/v1/ws?token={token}");
    let mut socket = gateway.connect(&path, &[]).await.unwrap();
    assert_eq!(socket.json().await["type"], "connected");
    let request = json!({"type": "subscribe", "subscriptions": ["device.*"]});
    socket.send(request).await;
    assert_eq!(socket.json().await["type"], "subscribed");
    socket
}

async fn assert_delivers(publisher: &Gateway, client: &mut Socket) {
    publisher.publish(json!({"topic": "device.seen"})).await;
    assert_eq!(client.json().await["event"]["event_type"], "device.seen");
}
