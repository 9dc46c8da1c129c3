//! How long a start takes with a library that has not changed, by the number and size of its torrents.

#![allow(dead_code, reason = "it shares the tests' helpers")]

#[path = "../tests/it/fixture.rs"]
mod fixture;
#[path = "../tests/it/rpc.rs"]
mod rpc;
#[path = "../tests/it/support.rs"]
mod support;

use std::time::{Duration, Instant};

use serde_json::json;

use fixture::Fixture;
use rpc::Rpc;
use support::Daemon;

const ROUNDS: usize = 3;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    println!("Torrents  KiB each  Median start");
    for (count, kib) in [(100, 64), (1000, 64), (100, 1024), (1000, 1024)] {
        let took = restart(count, kib << 10).await;
        println!("{count:8}  {kib:8}  {took:12.2?}");
    }
}

async fn restart(count: usize, bytes: usize) -> Duration {
    let mut daemon = Daemon::start().await;
    let mut rpc = Rpc::open(&daemon).await;
    for number in 0..count {
        let torrent = Fixture::single(&number.to_string(), bytes);
        torrent.write_to(&daemon.path("downloads"));
        rpc.upload(&torrent.metainfo(&[]), json!({})).await;
    }
    until_all_seed(&daemon, count).await;
    let mut times = Vec::new();
    for _ in 0..ROUNDS {
        assert!(daemon.terminate().await.success());
        let start = Instant::now();
        daemon.crash_and_restart().await;
        until_all_seed(&daemon, count).await;
        times.push(start.elapsed());
    }
    times.sort();
    times[ROUNDS / 2]
}

async fn until_all_seed(daemon: &Daemon, count: usize) {
    let mut rpc = Rpc::open(daemon).await;
    let ids = rpc.ids("torrent").await;
    assert_eq!(ids.len(), count);
    let all = rpc.ask(json!({"type": "GET_RESOURCES", "ids": ids})).await;
    let torrents = all["resources"].as_array().unwrap();
    for torrent in torrents.iter().filter(|it| it["status"] != "idle") {
        rpc.until_status(torrent["id"].as_str().unwrap(), "idle")
            .await;
    }
}
