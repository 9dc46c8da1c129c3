use std::io::ErrorKind;
use std::net::{TcpListener, UdpSocket};

use serde_json::{Value, json};

use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::Daemon;

const SLOW: u64 = 64 * 1024;

/// Trackers that only note whether anyone came.
struct Trackers(TcpListener, UdpSocket);

impl Trackers {
    fn new() -> Self {
        let (tcp, udp) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            UdpSocket::bind("127.0.0.1:0").unwrap(),
        );
        tcp.set_nonblocking(true)
            .and(udp.set_nonblocking(true))
            .unwrap();
        Self(tcp, udp)
    }

    fn urls(&self) -> [String; 2] {
        [
            format!("http://{}/announce", self.0.local_addr().unwrap()),
            format!("udp://{}", self.1.local_addr().unwrap()),
        ]
    }

    fn assert_untouched(&self) {
        assert_eq!(self.0.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
        assert_eq!(
            self.1.recv(&mut [0; 64]).unwrap_err().kind(),
            ErrorKind::WouldBlock
        );
    }
}

fn progress(resource: &Value) -> f64 {
    resource["progress"].as_f64().unwrap()
}

#[tokio::test]
async fn a_torrent_moves_between_two_daemons_and_both_protocols_see_it() {
    let (seeder, leecher) = tokio::join!(Daemon::start(), Daemon::start());
    let (album, trackers) = (Fixture::album(), Trackers::new());
    let [http, udp] = trackers.urls();
    let mut seeding = Rpc::open(&seeder).await;
    seeding.seed(&album, &[&http, &udp]).await;

    let (mut rpc, mut mosaic) = (Rpc::open(&leecher).await, leecher.inspect(&album.id).await);
    rpc.upload(&album.metainfo(&[&http, &udp]), json!({"path": "music"}))
        .await;
    let added = rpc
        .until(&album.id, |torrent| torrent["status"] == "pending")
        .await;
    let facts = [
        "name",
        "comment",
        "size",
        "pieces",
        "files",
        "trackers",
        "piece_field",
        "path",
    ];
    let path = leecher.path("downloads/music");
    assert_eq!(
        json!(facts.map(|fact| &added[fact])),
        json!(["Album é", "hi", 800_001, 25, 3, 2, "AAAAAA==", path])
    );
    assert_eq!(rpc.get(&album.child_id("TRK", &http)).await["url"], http);
    assert_eq!(rpc.download(&album.file_id(0)).await, Err(400));

    let server = rpc.server().await["id"].take();
    rpc.update(json!({"id": server, "throttle_down": SLOW / 2}))
        .await;
    let peer = rpc.add_peer(&album.id, &seeder).await;
    rpc.until(&album.id, |torrent| {
        torrent["status"] == "leeching" && torrent["peers"] == 1
    })
    .await;
    assert_eq!(rpc.get(&peer).await["ip"], json!(seeder.peer_address));
    let detail = mosaic
        .tick("inspector:tick", |detail| detail["seeds"] == 1)
        .await;
    assert_eq!(detail["peers_list"][0]["port"], seeder.peer_address.port());
    assert_eq!(
        (&detail["trackers"][1]["url"], &detail["completed"]),
        (&json!(udp), &json!(false))
    );
    rpc.update(json!({"id": server, "throttle_down": null}))
        .await;

    let (done, list) = tokio::join!(
        rpc.until(&album.id, |torrent| torrent["status"] == "idle"
            && torrent["piece_field"] == "////gA=="),
        mosaic.tick("torrents:tick", |list| list[0]["completed"] == true),
    );
    assert_eq!((progress(&done), progress(&list[0])), (1.0, 1.0));
    assert_eq!(list[0]["id"], album.id.to_lowercase());
    assert_eq!(
        mosaic.tick("stats:tick", |_| true).await["seeding_torrents"],
        1
    );
    assert_eq!(
        mosaic.tick("inspector:tick", |_| true).await["files"][2]["bytes_done"],
        500_000
    );
    rpc.assert_serves(&album).await;
    seeding
        .until(&album.id, |torrent| {
            torrent["transferred_up"].as_u64() >= Some(800_001)
        })
        .await;
    trackers.assert_untouched();
}

#[tokio::test]
async fn a_magnet_is_listed_at_once_survives_a_crash_and_completes() {
    let (seeder, mut leecher) = tokio::join!(Daemon::start(), Daemon::start());
    let (album, trackers) = (Fixture::album(), Trackers::new());
    let [http, udp] = trackers.urls();
    Rpc::open(&seeder).await.seed(&album, &[]).await;
    let uri = format!(
        "magnet:?xt=urn:btih:{}&dn=Some+name&tr={http}&tr={udp}",
        album.id.to_lowercase()
    );
    let added = Rpc::open(&leecher)
        .await
        .ask(json!({"type": "UPLOAD_MAGNET", "uri": uri}))
        .await;
    assert_eq!(added["ids"], json!([album.id]));

    leecher.crash_and_restart().await;
    let (mut rpc, mut mosaic) = (Rpc::open(&leecher).await, leecher.inspect(&album.id).await);
    let magnet = rpc.get(&album.id).await;
    let facts = ["status", "name", "size", "trackers"].map(|fact| &magnet[fact]);
    assert_eq!(json!(facts), json!(["magnet", "Some name", null, 2]));
    rpc.add_peer(&album.id, &seeder).await;
    let (done, _) = tokio::join!(
        rpc.until(&album.id, |torrent| torrent["status"] == "idle"),
        mosaic.tick("torrents:tick", |list| list[0]["completed"] == true),
    );
    assert_eq!(done["name"], "Album é");
    rpc.assert_serves(&album).await;
    trackers.assert_untouched();

    leecher.crash_and_restart().await;
    Rpc::open(&leecher)
        .await
        .until(&album.id, |torrent| torrent["status"] == "idle")
        .await;
}

#[tokio::test]
async fn a_crash_in_mid_download_loses_nothing() {
    let (seeder, mut leecher) = tokio::join!(Daemon::start(), Daemon::start());
    let (album, other) = (Fixture::album(), Fixture::single("other.bin", 1000));
    Rpc::open(&seeder).await.seed(&album, &[]).await;
    let mut rpc = Rpc::open(&leecher).await;
    rpc.upload(&album.metainfo(&[]), json!({})).await;
    rpc.upload(&other.metainfo(&[]), json!({})).await;
    rpc.update(json!({"id": album.id, "throttle_down": SLOW / 2, "user_data": {"tags": ["kept"]}}))
        .await;
    rpc.update(json!({"id": album.file_id(2), "user_data": 7}))
        .await;
    assert_eq!(
        rpc.tell(json!({"type": "PAUSE_TORRENT", "id": other.id}))
            .await,
        None
    );
    rpc.add_peer(&album.id, &seeder).await;
    let server = rpc.server().await["id"].take();
    let before = rpc
        .until(&album.id, |torrent| progress(torrent) > 0.05)
        .await;

    leecher.crash_and_restart().await;
    let mut rpc = Rpc::open(&leecher).await;
    let after = rpc
        .until(&album.id, |torrent| torrent["status"] != "hashing")
        .await;
    assert!(
        (progress(&before)..1.0).contains(&progress(&after)),
        "{before} {after}"
    );
    assert_eq!(
        (&after["user_data"], &after["throttle_down"]),
        (&json!({"tags": ["kept"]}), &json!(SLOW / 2))
    );
    assert_eq!(rpc.get(&album.file_id(2)).await["user_data"], 7);
    assert_eq!(rpc.get(&other.id).await["status"], "paused");
    assert_eq!(rpc.server().await["id"], server);

    let mut mosaic = leecher.inspect(&album.id).await;
    rpc.update(json!({"id": album.id, "throttle_down": null}))
        .await;
    tokio::join!(
        rpc.until(&album.id, |torrent| torrent["status"] == "idle"),
        mosaic.tick("inspector:tick", |detail| detail["completed_at"].is_i64()),
    );
    rpc.assert_serves(&album).await;
}

#[tokio::test]
async fn a_skipped_file_is_fetched_only_once_it_is_wanted() {
    let (seeder, leecher) = tokio::join!(Daemon::start(), Daemon::start());
    let album = Fixture::album();
    Rpc::open(&seeder).await.seed(&album, &[]).await;
    let mut rpc = Rpc::open(&leecher).await;
    rpc.upload(&album.metainfo(&[]), json!({"start": false}))
        .await;
    assert_eq!(
        rpc.update(json!({"id": album.file_id(2), "priority": 0}))
            .await,
        "UPDATE_RESOURCES"
    );
    rpc.add_peer(&album.id, &seeder).await;
    assert_eq!(rpc.get(&album.id).await["status"], "paused");
    rpc.tell(json!({"type": "RESUME_TORRENT", "id": album.id}))
        .await;

    let partial = rpc
        .until(&album.id, |torrent| torrent["status"] == "idle")
        .await;
    assert!(progress(&partial) < 0.5, "{partial}");
    assert!(rpc.download(&album.file_id(0)).await.as_ref() == Ok(&album.files[0].1));
    assert_eq!(rpc.download(&album.file_id(2)).await, Err(400));
    rpc.update(json!({"id": album.file_id(2), "priority": 3}))
        .await;
    rpc.until(&album.id, |torrent| progress(torrent) == 1.0)
        .await;
    rpc.assert_serves(&album).await;
}

#[tokio::test]
async fn a_seeder_can_be_told_of_a_leecher_and_mends_its_damaged_data() {
    let (seeder, leecher) = tokio::join!(Daemon::start(), Daemon::start());
    let film = Fixture::single("film.bin", 4 * 32 * 1024);
    let (mut seeding, mut rpc) = (Rpc::open(&seeder).await, Rpc::open(&leecher).await);
    seeding.seed(&film, &[]).await;
    rpc.seed(&film, &[]).await;
    let mut damaged = film.files[0].1.clone();
    damaged[40_000] ^= 1;
    std::fs::write(leecher.path("downloads/film.bin"), damaged).unwrap();

    assert_eq!(
        rpc.tell(json!({"type": "VALIDATE_RESOURCES", "ids": [film.id]}))
            .await,
        None
    );
    let checked = rpc
        .until(&film.id, |torrent| torrent["status"] == "pending")
        .await;
    assert_eq!(
        (progress(&checked), &checked["piece_field"]),
        (0.75, &json!("sA=="))
    );
    seeding.add_peer(&film.id, &leecher).await;
    rpc.until(&film.id, |torrent| torrent["status"] == "idle")
        .await;
    rpc.assert_serves(&film).await;
}

#[tokio::test]
async fn data_still_flows_under_server_throttles_of_less_than_a_block() {
    let (seeder, leecher) = tokio::join!(Daemon::start(), Daemon::start());
    let film = Fixture::single("film.bin", 20_000);
    let (mut seeding, mut rpc) = (Rpc::open(&seeder).await, Rpc::open(&leecher).await);
    seeding.seed(&film, &[]).await;
    for rpc in [&mut seeding, &mut rpc] {
        let server = rpc.server().await["id"].take();
        let throttles = json!({"id": server, "throttle_up": 12_000, "throttle_down": 12_000});
        assert_eq!(rpc.update(throttles).await, "UPDATE_RESOURCES");
    }
    rpc.upload(&film.metainfo(&[]), json!({})).await;
    rpc.add_peer(&film.id, &seeder).await;
    rpc.until(&film.id, |torrent| torrent["status"] == "idle")
        .await;
}
