//! What a restart reads and writes.

use std::fs::{self, File};
use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;

use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::Daemon;

#[tokio::test]
async fn a_restart_checks_only_the_files_that_have_changed_and_keeps_their_times() {
    let mut daemon = Daemon::start().await;
    let show = Fixture::new(
        "show",
        &[("a", 65_536), ("b", 65_536), ("c", 65_536), ("d", 65_536)],
    );
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|name| daemon.path("downloads/show").join(name));
    let long_ago = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    let backdate = |path| File::open(path).unwrap().set_modified(long_ago).unwrap();
    show.write_to(&daemon.path("downloads"));
    [&a, &b, &c, &d].into_iter().for_each(backdate);
    let mut rpc = Rpc::open(&daemon).await;
    rpc.upload(&show.metainfo(&[]), json!({})).await;
    rpc.until_status(&show.id, "idle").await;
    assert!(daemon.terminate().await.success());

    // Only reading could tell that `a` is damaged.
    for (path, index) in [(&a, 0), (&b, 1)] {
        let mut damaged = show.files[index].1.clone();
        damaged[0] ^= 1;
        fs::write(path, damaged).unwrap();
    }
    backdate(&a);
    fs::remove_file(&c).unwrap();
    daemon.crash_and_restart().await;
    let mut rpc = Rpc::open(&daemon).await;
    let field = rpc.until_status(&show.id, "pending").await["piece_field"].take();
    assert_eq!(field, "0w==", "1101 0011");
    assert_eq!(d.metadata().unwrap().modified().unwrap(), long_ago);

    rpc.tell(json!({"type": "VALIDATE_RESOURCES", "ids": [show.id]}))
        .await;
    rpc.until(&show.id, |torrent| torrent["piece_field"] == "Uw==")
        .await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn what_was_fetched_is_not_read_at_the_next_start() {
    let (seeder, mut daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let film = Fixture::single("film", 8 << 20);
    Rpc::open(&seeder).await.seed(&film, &[]).await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.upload(&film.metainfo(&[]), json!({})).await;
    rpc.add_peer(&film.id, &seeder).await;
    rpc.until_status(&film.id, "idle").await;
    assert!(daemon.terminate().await.success());

    daemon.crash_and_restart().await;
    Rpc::open(&daemon)
        .await
        .until_status(&film.id, "idle")
        .await;
    let counters = fs::read_to_string(daemon.process("io")).unwrap();
    let read: u64 = counters.split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!(read < 2 << 20, "{counters}");
}
