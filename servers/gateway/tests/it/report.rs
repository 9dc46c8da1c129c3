//! Finding out why an event reached no one, or a request no route.

use isogloss_synapse::wire::Torrent;
use serde_json::json;

use crate::support::{API_KEY, Gateway, Socket};

async fn viewer(gateway: &Gateway, user: &str, site: &str) -> Socket {
    let grant = ["--user", user, "--site", site, "--scope", "device:read"];
    let token = gateway
        .run(&[&["token", "freesdn"], &grant[..]].concat())
        .await;
    let mut socket = gateway
        .connect(&format!("/api/v1/ws?token={token}"), &[])
        .await
        .unwrap();
    let patterns = ["device.*", "device.updated"];
    socket
        .send(json!({ "type": "subscribe", "subscriptions": patterns }))
        .await;
    while socket.json().await["type"] != "subscribed" {}
    socket
}

#[tokio::test]
async fn a_report_counts_the_connections_that_get_each_event() {
    let gateway = Gateway::start("[freesdn]\n[synapse]\nopen = true").await;
    let mut alice = viewer(&gateway, "alice", "paris").await;
    let _others = [
        viewer(&gateway, "bob", "paris").await,
        viewer(&gateway, "eve", "rome").await,
    ];
    let mut synapse = gateway.connect("/", &[]).await.unwrap();
    let filter =
        json!({ "type": "FILTER_SUBSCRIBE", "serial": 0, "kind": "torrent", "criteria": [] });
    synapse.send(filter).await;
    gateway.wait_for_stat("synapse", "subscriptions", 1).await;

    let (data, id) = (json!({ "site_id": "paris" }), "AB".repeat(20));
    let events = json!([
        { "topic": "device.updated", "data": data },
        { "topic": "device.updated", "data": data, "to": ["bob", "eve"] },
        { "topic": "device.updated", "data": data, "tenant": "another" },
        { "topic": "torrent", "op": "create", "id": id, "data": Torrent::new(&id) },
        { "topic": "torrent", "op": "update", "id": id, "data": { "name": "b" } },
        { "topic": "torrent", "op": "update", "id": "unknown", "data": {} },
    ]);
    let answer = gateway
        .post("publish?report=true", events.clone())
        .await
        .json();
    assert_eq!(answer["published"], 6);
    let reached = |index: usize, dialect| answer["report"][index][dialect]["connections"].clone();
    assert_eq!([0, 1, 2].map(|index| reached(index, "freesdn")), [2, 1, 0]);
    assert_eq!([3, 4].map(|index| reached(index, "synapse")), [1, 0]);
    assert_eq!(alice.json().await["event"]["payload"], data);

    let preview = gateway.post("preview", events[5].clone()).await.json();
    let cause = &preview["frames"][1]["skipped"];
    assert!(cause.as_str().unwrap().starts_with("the id is"));
    assert_eq!(answer["report"][5]["synapse"], json!({ "skipped": cause }));
    let stats = gateway.get("stats").await.json();
    assert_eq!(stats["dialects"]["freesdn"]["deliveries"], 3);
    let skip = &stats["dialects"]["synapse"]["skips_by_cause"][0];
    assert_eq!(
        (&skip["cause"], &skip["topic"], &skip["count"]),
        (cause, &json!("torrent"), &json!(1))
    );
}

#[tokio::test]
#[ignore = "needs Python"]
async fn publish_tells_a_terminal_whom_it_reached() {
    let gateway = Gateway::start("[freesdn]").await;
    let _alice = viewer(&gateway, "alice", "paris").await;
    let (url, event) = (
        format!("http://{}", gateway.address),
        r#"{"topic":"device.updated","data":{"site_id":"paris"}}"#,
    );
    let output = tokio::process::Command::new("python3")
        .args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"])
        .args([
            env!("CARGO_BIN_EXE_isogloss"),
            "publish",
            "--url",
            &url,
            event,
        ])
        .env("ISOGLOSS_API_KEY", API_KEY)
        .stdin(std::process::Stdio::null())
        .output();
    let shown = String::from_utf8(output.await.unwrap().stdout).unwrap();
    assert!(
        shown.contains("freesdn: 1 connection") && shown.contains(r#"{"published":1}"#),
        "{shown}"
    );
}

#[tokio::test]
async fn an_array_sent_as_ndjson_is_told_so() {
    let gateway = Gateway::start("").await;
    let ndjson = [("content-type", "application/x-ndjson")];
    for body in [
        "[\n  {\"topic\": \"a\"}\n]",
        "[{\"topic\": \"a\"},\r\n{\"topic\": \"b\"}]",
    ] {
        let reply = gateway.control("POST", "publish", &ndjson, body).await;
        assert_eq!(reply.status, 400);
        assert!(
            reply.text().contains("line 1 starts a JSON array"),
            "{}",
            reply.text()
        );
    }
}

#[tokio::test]
async fn a_wrong_route_or_method_is_refused_in_json() {
    let gateway = Gateway::start("").await;
    let missing = gateway.get("nope").await;
    assert!(missing.status == 404 && missing.json()["error"].is_string());
    let wrong = gateway.get("publish").await;
    assert_eq!(
        (wrong.status, wrong.headers["allow"].to_str().unwrap()),
        (405, "POST")
    );
    assert_eq!(wrong.json()["error"], "this route takes POST");
    for probe in ["/_isogloss/health", "/_isogloss/ready"] {
        assert_eq!(gateway.request("OPTIONS", probe, &[], "").await.status, 200);
    }
}
