//! Pusher's dialect, with its real clients on one node and on two.

use serde_json::{Value, json};

use crate::clients::passes;
use crate::cluster::NatsServer;
use crate::stub::Inbox;
use crate::support::{Gateway, Home, Socket, until};

pub(crate) fn table(inbox: &Inbox) -> String {
    format!(
        "[[pusher.apps]]\nid = 1\nkey = 'key'\nsecret = 'secret'\nclient_events = true\n\
         subscription_count = true\nwebhooks = ['{}/hooks?app=1']\n",
        inbox.url()
    )
}

/// A member of `presence-a`, and the ids in the list that it was given.
pub(crate) async fn member(gateway: &Gateway, user: &str) -> (Socket, Value) {
    let data =
        |frame: Value| serde_json::from_str::<Value>(frame["data"].as_str().unwrap()).unwrap();
    let mut socket = gateway.connect("/app/key", &[]).await.unwrap();
    let (id, member) = (
        data(socket.json().await),
        json!({"user_id": user}).to_string(),
    );
    let app = isogloss_pusher::App::new("1", "key", "secret");
    let auth = (app.signer()).authorize(
        id["socket_id"].as_str().unwrap(),
        "presence-a",
        Some(&member),
    );
    let wanted = json!({"channel": "presence-a", "auth": auth, "channel_data": member});
    socket
        .send(json!({"event": "pusher:subscribe", "data": wanted}))
        .await;
    let ids = data(socket.json().await)["presence"]["ids"].take();
    (socket, ids)
}

async fn real_clients_work(near: &Gateway, far: &Gateway, inbox: &Inbox) {
    let more = [&*far.address.to_string(), inbox.url()];
    passes("node", "with-pusher.mjs", near, &more).await;
    passes("python3", "with_pusher.py", near, &more).await;
}

#[tokio::test]
#[ignore = "needs Node, Python, Chromium and Pusher's packages"]
async fn real_clients_work_on_one_node() {
    let inbox = Inbox::start();
    let gateway = Gateway::start(&table(&inbox)).await;
    real_clients_work(&gateway, &gateway, &inbox).await;
}

#[tokio::test]
#[ignore = "needs nats-server, Node, Python, Chromium and Pusher's packages"]
async fn real_clients_work_on_two_nodes() {
    let (inbox, server) = (Inbox::start(), NatsServer::start().await);
    let config = format!("broker = '{}'\n{}", server.url(), table(&inbox));
    let (near, far) = tokio::join!(Gateway::start(&config), Gateway::start(&config));
    real_clients_work(&near, &far, &inbox).await;
}

#[tokio::test]
async fn a_drain_sends_the_webhooks_of_those_it_closes() {
    let inbox = Inbox::start();
    let mut gateway = Gateway::start(&table(&inbox)).await;
    let (mut ann, _) = member(&gateway, "ann").await;
    gateway.signal("TERM").await;
    assert_eq!(ann.closed().await, 4200);
    drop(ann);
    assert!(gateway.exited().await.success());
    let names = Vec::from_iter(inbox.events().iter().map(|it| it["name"].clone()));
    assert_eq!(
        names,
        [
            "channel_occupied",
            "member_added",
            "member_removed",
            "channel_vacated"
        ]
    );
}

#[tokio::test]
async fn watch_signs_its_own_subscription() {
    let gateway = Gateway::start(&table(&Inbox::start())).await;
    let watch = gateway.run(&["watch", "pusher", "presence-a", "-n", "3"]);
    let (printed, ()) = tokio::join!(watch, async {
        gateway.wait_for_stat("pusher", "subscriptions", 1).await;
        gateway
            .publish(json!({"topic": "presence-a", "data": 1}))
            .await;
    });
    assert!(printed.ends_with(r#"{"event":"message","channel":"presence-a","data":"1"}"#));
    until(async || gateway.get("presence").await.json()["total"] == 0).await;
}

#[tokio::test]
async fn bad_apps_are_named() {
    let app = |more| format!("{{ id = 1, key = 'k', secret = 'hush'{more} }}");
    for (apps, problem) in [
        (
            format!("{0}, {0}", app("")),
            "`pusher.apps[1].id`: another app",
        ),
        (app("").replace("'k'", "'a/b'"), "`pusher.apps[0].key`"),
        (app(", tenant = ''"), "`pusher.apps[0].tenant`"),
        (
            app(", webhooks = ['ftp://hush']"),
            "`pusher.apps[0].webhooks[0]`",
        ),
        ("{ id = 1, key = 'k' }".into(), "secret"),
    ] {
        let error = Home::new(&format!("pusher.apps = [{apps}]"))
            .fail(&["check-config"])
            .await;
        assert!(
            error.contains(problem) && !error.contains("hush"),
            "{error}"
        );
    }
}
