//! The log can neither hold the gateway up nor be flooded.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::{API_KEY, Gateway, Home, request, soon};

fn updates_of_no_resource() -> Value {
    let update = json!({ "topic": "torrent", "op": "update", "id": "x".repeat(1000), "data": {} });
    Value::from(vec![update; 1000])
}

fn dropped_lines(metrics: &str) -> u64 {
    let mut lines = metrics.lines();
    let count = lines.find_map(|line| line.strip_prefix("isogloss_log_lines_dropped_total "));
    count.unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_log_that_no_one_reads_holds_nothing_up() {
    let home = Home::new("[synapse]");
    let mut command = home.command(&["--listen", "127.0.0.1:0"]);
    // Debugging lines have no limit of rate, so they fill the pipe.
    command.env("RUST_LOG", "isogloss=debug");
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let line = soon(lines.next_line()).await.unwrap().unwrap();
    let address = line.rsplit('/').next().unwrap().parse().unwrap();

    let key = format!("Bearer {API_KEY}");
    let call = async |method, path, body| {
        request(address, method, path, &[("authorization", &key)], body).await
    };
    for _ in 0..4 {
        let reply = call(
            "POST",
            "/_isogloss/publish",
            updates_of_no_resource().to_string(),
        )
        .await;
        assert_eq!(reply.status, 200);
    }
    let metrics = call("GET", "/_isogloss/metrics", String::new()).await;
    assert!(dropped_lines(&metrics.text()) > 5000);
    let terminate = format!("kill {}", child.id().unwrap());
    tokio::process::Command::new("sh")
        .args(["-c", &terminate])
        .status()
        .await
        .unwrap();
    assert!(soon(child.wait()).await.unwrap().success());
}

#[tokio::test]
async fn a_line_that_repeats_is_limited_and_counted() {
    let gateway = Gateway::start("[synapse]").await;
    gateway.publish(updates_of_no_resource()).await;
    let dropped = dropped_lines(&gateway.get("metrics").await.text());
    gateway.signal("TERM").await;
    gateway.printed("stopped").await;
    let logged = gateway.output().matches("Synapse skipped an event").count() as u64;
    assert!((1..100).contains(&logged), "{logged}");
    assert_eq!(logged + dropped, 1000);
}
