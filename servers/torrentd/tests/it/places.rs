//! Where torrents' files go, and that no one's data is lost there.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};

use serde_json::{Value, json};

use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::Daemon;

fn assert_says(text: &Value, part: &str) {
    assert!(
        text.as_str().is_some_and(|text| text.contains(part)),
        "{text}"
    );
}

fn assert_on_disk(daemon: &Daemon, place: &str, torrent: &Fixture) {
    for (path, content) in &torrent.files {
        let found = fs::read(daemon.path(place).join(path));
        assert!(found.is_ok_and(|found| found == *content), "{place}/{path}");
    }
}

fn remove_with_data(torrent: &Fixture) -> Value {
    json!({"type": "REMOVE_RESOURCE", "id": torrent.id, "artifacts": true})
}

fn move_to(torrent: &Fixture, path: &str) -> Value {
    json!({"type": "UPDATE_RESOURCE", "resource": {"id": torrent.id, "path": path}})
}

#[tokio::test]
async fn a_file_that_has_grown_stops_its_torrent_and_is_not_cut_short() {
    let (mut daemon, peer) = tokio::join!(Daemon::start(), Daemon::start());
    let (notes, path) = (
        Fixture::single("notes.txt", 1000),
        daemon.path("downloads/notes.txt"),
    );
    let grown = [&notes.files[0].1, &b"and more"[..]].concat();
    let mut rpc = Rpc::open(&daemon).await;
    rpc.seed(&notes, &[]).await;
    for command in [
        json!({"type": "VALIDATE_RESOURCES", "ids": [notes.id]}),
        json!({"type": "ADD_PEER", "id": notes.id, "ip": peer.peer_address}),
        json!({"type": "UPDATE_RESOURCE", "resource": {"id": notes.id, "throttle_up": 50_000}}),
    ] {
        fs::write(&path, &grown).unwrap();
        rpc.tell(command).await;
        assert_says(
            &rpc.until_status(&notes.id, "error").await["error"],
            "longer",
        );
        assert!(fs::read(&path).unwrap() == grown);

        notes.write_to(&daemon.path("downloads"));
        rpc.tell(json!({"type": "RESUME_TORRENT", "id": notes.id}))
            .await;
        rpc.until_status(&notes.id, "idle").await;
    }
    fs::write(&path, &grown).unwrap();
    daemon.crash_and_restart().await;
    Rpc::open(&daemon)
        .await
        .until_status(&notes.id, "error")
        .await;
    assert!(fs::read(&path).unwrap() == grown);
}

#[tokio::test]
async fn another_torrents_file_is_not_taken_by_an_upload_a_move_or_a_magnet() {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let (owner, rival) = (
        Fixture::new("d", &[("f", 1000)]),
        Fixture::new("d", &[("f", 2000)]),
    );
    Rpc::open(&seeder).await.seed(&rival, &[]).await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.seed(&owner, &[]).await;
    fs::create_dir(daemon.path("downloads/linked")).unwrap();
    symlink("../d", daemon.path("downloads/linked/d")).unwrap();
    for options in [
        json!({}),
        json!({"import": true}),
        json!({"path": "linked"}),
    ] {
        assert_says(
            &rpc.upload(&rival.metainfo(&[]), options).await["reason"],
            &owner.id,
        );
    }

    let uri = format!(
        "magnet:?xt=urn:btih:{}&x.pe={}",
        rival.id, seeder.peer_address
    );
    rpc.ask(json!({"type": "UPLOAD_MAGNET", "uri": uri})).await;
    assert_says(
        &rpc.until_status(&rival.id, "error").await["error"],
        &owner.id,
    );
    rpc.ask(move_to(&rival, "elsewhere")).await;
    rpc.until_status(&rival.id, "idle").await;

    assert_says(&rpc.ask(move_to(&rival, ".")).await["reason"], &owner.id);
    assert_on_disk(&daemon, "downloads", &owner);
    assert_on_disk(&daemon, "downloads/elsewhere", &rival);
}

#[tokio::test]
async fn imported_torrents_share_files_until_the_last_is_removed() {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let first = Fixture::new("d", &[("film", 100_000)]);
    let second = Fixture::new("d", &[("film", 100_000), ("notes", 500)]);
    Rpc::open(&seeder).await.seed(&second, &[]).await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.seed(&first, &[]).await;
    assert_says(
        &rpc.upload(&second.metainfo(&[]), json!({})).await["reason"],
        &first.id,
    );
    rpc.upload(&second.metainfo(&[]), json!({"import": true}))
        .await;
    rpc.add_peer(&second.id, &seeder).await;
    rpc.until_status(&second.id, "idle").await;

    assert_says(
        &rpc.ask(move_to(&first, "elsewhere")).await["reason"],
        &second.id,
    );
    rpc.ask(remove_with_data(&first)).await;
    rpc.assert_serves(&second).await;
    rpc.ask(remove_with_data(&second)).await;
    assert_eq!(daemon.path("downloads").read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn an_import_with_other_bytes_stops_and_leaves_the_file_alone() {
    let (seeder, mut daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let (owner, rival) = (
        Fixture::single("film", 100_000),
        Fixture::namesake("film", 100_000),
    );
    Rpc::open(&seeder).await.seed(&rival, &[]).await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.seed(&owner, &[]).await;
    rpc.upload(&rival.metainfo(&[]), json!({"import": true}))
        .await;
    rpc.add_peer(&rival.id, &seeder).await;
    let error = rpc.until_status(&rival.id, "error").await["error"].take();
    assert_says(&error, "another torrent");
    assert!(!error.to_string().contains("backtrace"), "{error}");

    daemon.crash_and_restart().await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.until_status(&rival.id, "error").await;
    assert_eq!(
        rpc.ask(remove_with_data(&rival)).await["type"],
        "RESOURCES_REMOVED"
    );
    assert_on_disk(&daemon, "downloads", &owner);
}

#[tokio::test]
async fn a_move_takes_only_the_torrents_own_files_and_all_of_them_or_none() {
    let daemon = Daemon::start().await;
    let moving = Fixture::new("show", &[("one", 1000), ("sub/two", 1000)]);
    let staying = Fixture::new("show", &[("three", 1000)]);
    let mut rpc = Rpc::open(&daemon).await;
    rpc.seed(&moving, &[]).await;
    rpc.seed(&staying, &[]).await;

    fs::create_dir_all(daemon.path("downloads/blocked/show")).unwrap();
    fs::write(daemon.path("downloads/blocked/show/sub"), "no directory").unwrap();
    assert_says(
        &rpc.ask(move_to(&moving, "blocked")).await["reason"],
        "cannot move",
    );
    let unmoved = rpc.until_status(&moving.id, "idle").await;
    assert_eq!(unmoved["path"], json!(daemon.path("downloads")));
    assert_on_disk(&daemon, "downloads", &moving);

    rpc.ask(move_to(&moving, "seen")).await;
    assert_on_disk(&daemon, "downloads/seen", &moving);
    assert_on_disk(&daemon, "downloads", &staying);
    assert_eq!(daemon.path("downloads/show").read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn files_uploaded_over_a_torrent_are_the_ones_that_it_goes_on_with() {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let (film, wrong) = (
        Fixture::single("film", 100_000),
        Fixture::namesake("film", 100_000),
    );
    Rpc::open(&seeder).await.seed(&film, &[]).await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.upload(&film.metainfo(&[]), json!({})).await;
    rpc.until_status(&film.id, "pending").await;
    for (upload, status) in [(&film, "idle"), (&wrong, "pending")] {
        rpc.transfer(
            json!({"type": "UPLOAD_FILES", "path": "."}),
            &upload.tarball(),
        )
        .await;
        rpc.until_status(&film.id, status).await;
    }
    rpc.add_peer(&film.id, &seeder).await;
    rpc.until_status(&film.id, "idle").await;
    assert_on_disk(&daemon, "downloads", &film);
}

#[tokio::test]
async fn torrents_follow_their_directories_to_another_place() {
    let mut daemon = Daemon::start().await;
    let (album, film) = (Fixture::album(), Fixture::single("film", 1000));
    let mut rpc = Rpc::open(&daemon).await;
    rpc.seed(&album, &[]).await;
    rpc.seed(&film, &[]).await;
    rpc.ask(move_to(&film, "films")).await;

    daemon.crash_and_move_house().await;
    let mut rpc = Rpc::open(&daemon).await;
    for (torrent, place) in [(&album, "downloads"), (&film, "downloads/films")] {
        let found = rpc.until_status(&torrent.id, "idle").await;
        assert_eq!(found["path"], json!(daemon.path(place)));
        rpc.assert_serves(torrent).await;
    }
}

#[tokio::test]
async fn no_path_leaves_the_download_directory() {
    let daemon = Daemon::start().await;
    let (film, mut rpc) = (Fixture::single("film", 1000), Rpc::open(&daemon).await);
    rpc.seed(&film, &[]).await;
    let outside = daemon.path("web");
    symlink(&outside, daemon.path("downloads/link")).unwrap();
    let uri = format!("magnet:?xt=urn:btih:{}", Fixture::album().id);
    for path in ["../web", outside.to_str().unwrap(), "link", "link/new"] {
        for command in [
            json!({"type": "UPLOAD_TORRENT", "size": 100, "path": path}),
            json!({"type": "UPLOAD_FILES", "size": 1024, "path": path}),
            json!({"type": "UPLOAD_MAGNET", "uri": uri, "path": path}),
            move_to(&film, path),
        ] {
            assert_eq!(
                rpc.ask(command.clone()).await["type"],
                "INVALID_REQUEST",
                "{command}"
            );
        }
    }
    assert_eq!(outside.read_dir().unwrap().count(), 0);

    // Nor is data fetched from outside, once a link has taken the place of its directory.
    rpc.ask(move_to(&film, "films")).await;
    fs::rename(daemon.path("downloads/films"), outside.join("films")).unwrap();
    symlink(outside.join("films"), daemon.path("downloads/films")).unwrap();
    assert_says(&rpc.ask(move_to(&film, "back")).await["reason"], "outside");
    assert_on_disk(&daemon, "web/films", &film);
}

#[tokio::test]
async fn a_file_that_holds_something_else_is_never_changed_moved_or_deleted() {
    let (seeder, mut daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let [before, meanwhile] = ["before", "meanwhile"].map(|name| Fixture::single(name, 100_000));
    let paths = ["before", "meanwhile"].map(|name| daemon.path("downloads").join(name));
    let (mut seeding, mut rpc) = (Rpc::open(&seeder).await, Rpc::open(&daemon).await);
    fs::write(&paths[0], "my notes").unwrap();
    for torrent in [&before, &meanwhile] {
        seeding.seed(torrent, &[]).await;
        rpc.upload(&torrent.metainfo(&[]), json!({"start": false}))
            .await;
        rpc.add_peer(&torrent.id, &seeder).await;
    }
    assert!(!paths[1].exists());
    fs::write(&paths[1], "my notes").unwrap();
    for torrent in [&before, &meanwhile] {
        rpc.tell(json!({"type": "RESUME_TORRENT", "id": torrent.id}))
            .await;
        assert_says(
            &rpc.until_status(&torrent.id, "error").await["error"],
            "holds something else",
        );
    }

    daemon.crash_and_restart().await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.until_status(&before.id, "error").await;
    rpc.ask(remove_with_data(&before)).await;
    rpc.ask(move_to(&meanwhile, "elsewhere")).await;
    rpc.until_status(&meanwhile.id, "idle").await;
    assert_on_disk(&daemon, "downloads/elsewhere", &meanwhile);
    assert_eq!(
        paths.map(|it| fs::read_to_string(it).unwrap()),
        ["my notes"; 2]
    );
}

#[tokio::test]
async fn another_clients_unfinished_files_are_finished() {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let show = Fixture::new("show", &[("begun", 100_000), ("reserved", 100_000)]);
    Rpc::open(&seeder).await.seed(&show, &[]).await;
    fs::create_dir(daemon.path("downloads/show")).unwrap();
    fs::write(
        daemon.path("downloads/show/begun"),
        &show.files[0].1[..40_000],
    )
    .unwrap();
    fs::write(daemon.path("downloads/show/reserved"), vec![0; 100_000]).unwrap();
    let mut rpc = Rpc::open(&daemon).await;
    rpc.upload(&show.metainfo(&[]), json!({})).await;
    rpc.add_peer(&show.id, &seeder).await;
    rpc.until_status(&show.id, "idle").await;
    assert_on_disk(&daemon, "downloads", &show);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn few_of_a_torrents_files_are_open_at_once() {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let names = Vec::from_iter((0..5000).map(|n| n.to_string()));
    let many = Fixture::new("many", &Vec::from_iter(names.iter().map(|it| (&**it, 50))));
    Rpc::open(&seeder).await.seed(&many, &[]).await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.upload(&many.metainfo(&[]), json!({})).await;
    rpc.add_peer(&many.id, &seeder).await;
    rpc.until_status(&many.id, "idle").await;
    assert_on_disk(&daemon, "downloads", &many);
    for daemon in [&seeder, &daemon] {
        assert!(daemon.process("fd").read_dir().unwrap().count() < 200);
    }
}

#[tokio::test]
async fn a_file_that_appears_under_a_torrents_name_stays_its_owners() {
    let (seeder, mut daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let [removed, moved, restarted, lost] =
        ["a", "b", "c", "d"].map(|it| Fixture::single(it, 1000));
    let paths = ["a", "b", "c", "taken/d"].map(|name| daemon.path("downloads").join(name));
    let (mut seeding, mut rpc) = (Rpc::open(&seeder).await, Rpc::open(&daemon).await);
    rpc.seed(&lost, &[]).await;
    for torrent in [&removed, &moved, &restarted] {
        rpc.upload(&torrent.metainfo(&[]), json!({"start": false}))
            .await;
    }
    fs::remove_file(daemon.path("downloads/d")).unwrap();
    fs::create_dir(daemon.path("downloads/taken")).unwrap();
    paths.iter().for_each(|it| fs::write(it, "mine").unwrap());
    rpc.ask(remove_with_data(&removed)).await;
    rpc.ask(move_to(&moved, "elsewhere")).await;
    rpc.ask(move_to(&lost, "taken")).await;
    seeding.seed(&lost, &[]).await;
    rpc.add_peer(&lost.id, &seeder).await;
    rpc.until_status(&lost.id, "error").await;

    daemon.crash_and_restart().await;
    let mut rpc = Rpc::open(&daemon).await;
    seeding.seed(&restarted, &[]).await;
    rpc.tell(json!({"type": "RESUME_TORRENT", "id": restarted.id}))
        .await;
    rpc.add_peer(&restarted.id, &seeder).await;
    rpc.until_status(&restarted.id, "error").await;
    assert_eq!(paths.map(|it| fs::read_to_string(it).unwrap()), ["mine"; 4]);
}

#[tokio::test]
async fn a_file_that_is_damaged_as_it_comes_is_mended() {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let film = Fixture::single("film", 400_000);
    Rpc::open(&seeder).await.seed(&film, &[]).await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.upload(&film.metainfo(&[]), json!({})).await;
    rpc.update(json!({"id": film.id, "throttle_down": 40_000}))
        .await;
    rpc.add_peer(&film.id, &seeder).await;
    rpc.until(&film.id, |it| it["progress"].as_f64() > Some(0.0))
        .await;
    let file = fs::File::options()
        .write(true)
        .open(daemon.path("downloads/film"));
    let file = file.unwrap();
    file.write_all_at(b"damage", 0).unwrap();
    // The clock of files may not have moved since the daemon's last write.
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    let is_mended = || fs::read(daemon.path("downloads/film")).unwrap() == film.files[0].1;
    rpc.until(&film.id, |it| it["status"] == "idle" && is_mended())
        .await;
}
