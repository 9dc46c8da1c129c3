use serde_json::json;

use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::Daemon;

#[tokio::test]
async fn uploaded_files_are_imported_moved_and_removed() {
    let mut daemon = Daemon::start().await;
    let (album, mut rpc) = (Fixture::album(), Rpc::open(&daemon).await);
    rpc.transfer(
        json!({"type": "UPLOAD_FILES", "path": "first"}),
        &album.tarball(),
    )
    .await;
    rpc.upload(
        &album.metainfo(&[]),
        json!({"path": "first", "import": true}),
    )
    .await;
    rpc.until(&album.id, |torrent| torrent["status"] == "idle")
        .await;

    std::fs::create_dir_all(daemon.path("downloads/taken/Album é")).unwrap();
    std::fs::write(daemon.path("downloads/taken/Album é/a.bin"), "mine").unwrap();
    assert_eq!(
        rpc.update(json!({"id": album.id, "path": "taken"})).await,
        "INVALID_REQUEST"
    );
    rpc.assert_serves(&album).await;
    assert_eq!(
        rpc.update(json!({"id": album.id, "path": "second"})).await,
        "UPDATE_RESOURCES"
    );
    assert!(!daemon.path("downloads/first/Album é").exists());
    daemon.crash_and_restart().await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.until(&album.id, |torrent| torrent["status"] == "idle")
        .await;
    rpc.assert_serves(&album).await;

    let place = daemon.path("downloads/second/Album é");
    std::fs::write(place.join("notes.txt"), "not the torrent's").unwrap();
    let remove =
        |artifacts| json!({"type": "REMOVE_RESOURCE", "id": album.id, "artifacts": artifacts});
    assert_eq!(rpc.ask(remove(false)).await["type"], "RESOURCES_REMOVED");
    assert!(rpc.ids("file").await.is_empty() && place.join("a.bin").exists());
    rpc.upload(&album.metainfo(&[]), json!({"path": "second"}))
        .await;
    assert_eq!(rpc.ask(remove(true)).await["type"], "RESOURCES_REMOVED");
    let left: Vec<_> = place
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().file_name())
        .collect();
    assert_eq!(left, ["notes.txt"]);
    daemon.crash_and_restart().await;
    assert!(Rpc::open(&daemon).await.ids("torrent").await.is_empty());
}

#[tokio::test]
async fn trackers_come_and_go_and_what_the_engine_cannot_do_is_refused() {
    let daemon = Daemon::start().await;
    let (film, mut rpc) = (Fixture::single("film.bin", 1000), Rpc::open(&daemon).await);
    rpc.seed(&film, &[]).await;
    let own_port = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let own_port = own_port.local_addr().unwrap().port();
    let url = format!("http://127.0.0.1:{own_port}/");
    let tracker = film.child_id("TRK", &url);
    for _ in 0..2 {
        assert_eq!(
            rpc.ask(json!({"type": "ADD_TRACKER", "id": film.id, "uri": url}))
                .await["ids"],
            json!([tracker])
        );
    }
    let server = rpc.server().await["id"].take();
    rpc.update(json!({"id": server, "throttle_up": 100_000}))
        .await;

    let update = |resource| json!({"type": "UPDATE_RESOURCE", "resource": resource});
    for command in [
        json!({"type": "UPDATE_TRACKER", "id": tracker}),
        json!({"type": "ADD_PEER", "id": film.id, "ip": format!("0.0.0.0:{own_port}")}),
        update(json!({"id": film.id, "strategy": "rarest"})),
        update(json!({"id": film.id, "throttle_up": -1})),
    ] {
        assert_eq!(
            rpc.ask(command.clone()).await["type"],
            "PERMISSION_DENIED",
            "{command}"
        );
    }
    assert_eq!(rpc.get(&film.id).await["throttle_up"], json!(null));
    rpc.ask(json!({"type": "REMOVE_RESOURCE", "id": tracker}))
        .await;
    assert_eq!(rpc.get(&film.id).await["trackers"], 0);
}

#[tokio::test]
async fn bad_torrents_and_magnets_are_refused_and_touch_nothing() {
    let daemon = Daemon::start().await;
    let mut rpc = Rpc::open(&daemon).await;
    let info =
        |fields: &str| format!("d4:infod{fields}6:pieces20:aaaaaaaaaaaaaaaaaaaaee").into_bytes();
    let huge = "d6:lengthi18446744073709551615e4:pathl1:aee".repeat(2);
    for metainfo in [
        b"not bencode".to_vec(),
        "l".repeat(100_000).into(),
        info("6:lengthi1e4:name1:a12:piece lengthi0e"),
        info("6:lengthi99999999999999e4:name1:a12:piece lengthi1e"),
        info(&format!("5:filesl{huge}e4:name1:a12:piece lengthi1e")),
        format!("d4:infod1:x{}", "l".repeat(100_000) + &"e".repeat(100_002)).into(),
        Fixture::new("name", &[("../../a", 1)]).metainfo(&[]),
    ] {
        assert_eq!(
            rpc.upload(&metainfo, json!({})).await["type"],
            "TRANSFER_FAILED"
        );
    }
    for uri in ["magnet:?dn=a", "magnet:?xt=urn:btih:12&so=0-99999999999"] {
        assert_eq!(
            rpc.ask(json!({"type": "UPLOAD_MAGNET", "uri": uri})).await["type"],
            "INVALID_REQUEST"
        );
    }
    assert_eq!(daemon.path("downloads").read_dir().unwrap().count(), 0);

    std::fs::write(
        daemon.path("downloads/mine.txt"),
        "longer than the torrent's",
    )
    .unwrap();
    std::os::unix::fs::symlink(daemon.path("web"), daemon.path("downloads/link")).unwrap();
    let twice = Fixture::single("twice", 1);
    rpc.seed(&twice, &[]).await;
    for torrent in [
        Fixture::single("mine.txt", 1),
        Fixture::new("link", &[("a", 1)]),
        twice,
    ] {
        assert_eq!(
            rpc.upload(&torrent.metainfo(&[]), json!({})).await["type"],
            "INVALID_REQUEST"
        );
    }
    assert_eq!(daemon.path("web").read_dir().unwrap().count(), 0);
    assert_eq!(rpc.ids("torrent").await.len(), 1);
}

#[tokio::test]
async fn a_torrent_whose_files_cannot_be_opened_shows_the_error_until_it_is_resumed() {
    let daemon = Daemon::start().await;
    let (film, mut rpc) = (Fixture::single("film.bin", 1000), Rpc::open(&daemon).await);
    rpc.upload(&film.metainfo(&[]), json!({"start": false}))
        .await;
    std::fs::create_dir(daemon.path("downloads/film.bin")).unwrap();
    rpc.tell(json!({"type": "RESUME_TORRENT", "id": film.id}))
        .await;
    let failed = rpc
        .until(&film.id, |torrent| torrent["status"] == "error")
        .await;
    assert!(
        failed["error"].as_str().unwrap().contains("film.bin"),
        "{failed}"
    );

    std::fs::remove_dir(daemon.path("downloads/film.bin")).unwrap();
    rpc.tell(json!({"type": "RESUME_TORRENT", "id": film.id}))
        .await;
    rpc.until(&film.id, |torrent| {
        torrent["status"] == "pending" && torrent["error"].is_null()
    })
    .await;
}

#[tokio::test]
async fn a_private_torrent_has_one_tracker_in_use() {
    let daemon = Daemon::start().await;
    let (film, mut rpc) = (
        Fixture::single("film.bin", 1000).private(),
        Rpc::open(&daemon).await,
    );
    let urls = ["a", "b", "c"].map(|path| format!("http://{}/{path}", daemon.address));
    rpc.seed(&film, &[&urls[0], &urls[1]]).await;
    let add = json!({"type": "ADD_TRACKER", "id": film.id, "uri": urls[2]});
    for (url, why) in urls.iter().zip(["offline", "first tracker"]).rev() {
        assert_eq!(rpc.ask(add.clone()).await["type"], "PERMISSION_DENIED");
        let id = film.child_id("TRK", url);
        assert!(rpc.get(&id).await["error"].as_str().unwrap().contains(why));
        rpc.ask(json!({"type": "REMOVE_RESOURCE", "id": id})).await;
    }
    assert_eq!(rpc.ask(add).await["type"], "RESOURCES_EXTANT");
}

#[tokio::test]
async fn dns_can_be_purged_and_a_peer_removed() {
    let (seeder, leecher) = tokio::join!(Daemon::start(), Daemon::start());
    let (album, mut rpc) = (Fixture::album(), Rpc::open(&leecher).await);
    assert_eq!(rpc.tell(json!({"type": "PURGE_DNS"})).await, None);

    Rpc::open(&seeder).await.seed(&album, &[]).await;
    rpc.upload(&album.metainfo(&[]), json!({})).await;
    rpc.update(json!({"id": album.id, "throttle_down": 16_384}))
        .await;
    let peer = rpc.add_peer(&album.id, &seeder).await;
    rpc.until(&album.id, |torrent| torrent["peers"] == 1).await;
    let removed = rpc
        .ask(json!({"type": "REMOVE_RESOURCE", "id": peer}))
        .await;
    assert_eq!(removed["type"], "RESOURCES_REMOVED");
    assert!(rpc.ids("peer").await.is_empty());
    let mut seeding = Rpc::open(&seeder).await;
    seeding
        .until(&album.id, |torrent| torrent["peers"] == 0)
        .await;
}

#[tokio::test]
async fn skipped_files_trackers_and_the_servers_throttle_survive_a_crash() {
    let mut daemon = Daemon::start().await;
    let (album, mut rpc) = (Fixture::album(), Rpc::open(&daemon).await);
    let url = format!("http://{}/announce", daemon.address);
    rpc.upload(&album.metainfo(&[]), json!({})).await;
    rpc.update(json!({"id": album.file_id(2), "priority": 0}))
        .await;
    rpc.ask(json!({"type": "ADD_TRACKER", "id": album.id, "uri": url}))
        .await;
    let server = rpc.server().await["id"].take();
    rpc.update(json!({"id": server, "throttle_up": 70_000, "throttle_down": 9000}))
        .await;

    daemon.crash_and_restart().await;
    let mut rpc = Rpc::open(&daemon).await;
    assert_eq!(rpc.get(&album.file_id(0)).await["priority"], 3);
    assert_eq!(rpc.get(&album.file_id(2)).await["priority"], 0);
    assert_eq!(rpc.get(&album.child_id("TRK", &url)).await["url"], url);
    let server = rpc.server().await;
    assert_eq!(
        [&server["throttle_up"], &server["throttle_down"]],
        [70_000, 9000]
    );
}
