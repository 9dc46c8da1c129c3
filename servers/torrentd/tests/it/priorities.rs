//! Priorities and low throttles, and their effects.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::Daemon;

const PIECE: usize = 32 * 1024;

#[tokio::test]
async fn they_are_stored_and_reported() {
    let mut daemon = Daemon::start().await;
    let (album, mut rpc) = (Fixture::album(), Rpc::open(&daemon).await);
    rpc.upload(&album.metainfo(&[]), json!({})).await;
    let settings =
        json!({"id": album.id, "priority": 5, "throttle_up": 50_000, "throttle_down": 5000});
    assert_eq!(rpc.update(settings.clone()).await, "UPDATE_RESOURCES");
    rpc.update(json!({"id": album.file_id(0), "priority": 1}))
        .await;
    daemon.crash_and_restart().await;
    let mut rpc = Rpc::open(&daemon).await;
    let torrent = rpc.get(&album.id).await;
    for (field, value) in settings.as_object().unwrap() {
        assert_eq!(&torrent[field], value);
    }
    assert_eq!(rpc.get(&album.file_id(0)).await["priority"], 1);
}

#[tokio::test]
async fn a_file_waits_for_those_of_higher_priority() {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let show = Fixture::new("show", &[("a", PIECE), ("b", 2 * PIECE), ("c", 3 * PIECE)]);
    Rpc::open(&seeder).await.seed(&show, &[]).await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.upload(&show.metainfo(&[]), json!({})).await;
    rpc.update(json!({"id": show.file_id(0), "priority": 1}))
        .await;
    rpc.update(json!({"id": show.file_id(2), "priority": 5}))
        .await;
    rpc.update(json!({"id": show.id, "throttle_down": 2 * PIECE}))
        .await;
    rpc.add_peer(&show.id, &seeder).await;
    rpc.until(&show.id, |torrent| {
        let pieces = STANDARD
            .decode(torrent["piece_field"].as_str().unwrap())
            .unwrap()[0];
        let [a, b, c] = [0x80, 0x60, 0x1c].map(|all| (pieces & all != 0, pieces & all == all));
        assert!((!a.0 || b.1) && (!b.0 || c.1), "{pieces:08b}");
        a.1
    })
    .await;
    rpc.assert_serves(&show).await;
}

#[tokio::test]
async fn a_torrent_waits_while_one_of_higher_priority_is_busy() {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let (urgent, other) = (
        Fixture::single("urgent", 4 << 20),
        Fixture::single("other", 4 << 20),
    );
    let (mut seeding, mut rpc) = (Rpc::open(&seeder).await, Rpc::open(&daemon).await);
    for torrent in [&urgent, &other] {
        seeding.seed(torrent, &[]).await;
        rpc.upload(&torrent.metainfo(&[]), json!({})).await;
        rpc.update(json!({"id": torrent.id, "throttle_down": 50_000}))
            .await;
        rpc.add_peer(&torrent.id, &seeder).await;
        rpc.until_status(&torrent.id, "leeching").await;
    }
    rpc.update(json!({"id": urgent.id, "priority": 4})).await;
    rpc.until(&other.id, |it| {
        it["peers"] == 0 && it["status"] == "pending"
    })
    .await;
    rpc.tell(json!({"type": "PAUSE_TORRENT", "id": urgent.id}))
        .await;
    rpc.until_status(&other.id, "leeching").await;
}

#[tokio::test]
async fn a_torrents_throttle_of_less_than_a_block_holds_either_way() {
    let paced = async |of_seeder, throttle: &str| {
        let daemons: [Daemon; 2] = tokio::join!(Daemon::start(), Daemon::start()).into();
        let film = Fixture::single("film", PIECE);
        let mut rpcs = [Rpc::open(&daemons[0]).await, Rpc::open(&daemons[1]).await];
        rpcs[1].seed(&film, &[]).await;
        rpcs[0].upload(&film.metainfo(&[]), json!({})).await;
        rpcs[usize::from(of_seeder)]
            .update(json!({"id": film.id, throttle: 4096}))
            .await;
        let start = Instant::now();
        rpcs[0].add_peer(&film.id, &daemons[1]).await;
        rpcs[0].until_status(&film.id, "idle").await;
        // The first block goes at once. A slow machine can only make it longer.
        assert!(start.elapsed() >= Duration::from_secs(4), "{throttle}");
    };
    tokio::join!(paced(true, "throttle_up"), paced(false, "throttle_down"));
}
