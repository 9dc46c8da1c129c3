//! `.torrent` files and names as people have them.

use std::fs;

use serde_json::json;

use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::Daemon;

/// The paths that a daemon reports for a torrent, in the order of its files, which must differ in size.
async fn paths(rpc: &mut Rpc<'_>, torrent: &Fixture) -> Vec<String> {
    let mut files = Vec::new();
    for id in rpc.ids("file").await {
        files.extend(Some(rpc.get(&id).await).filter(|it| it["torrent_id"] == torrent.id));
    }
    let path = |(_, content): &(String, Vec<u8>)| {
        let file = files.iter().find(|it| it["size"] == content.len());
        file.unwrap()["path"].as_str().unwrap().into()
    };
    torrent.files.iter().map(path).collect()
}

/// Fetches it from another daemon, and gives the paths that its files have got.
async fn fetch(torrent: &Fixture) -> Vec<String> {
    let (seeder, daemon) = tokio::join!(Daemon::start(), Daemon::start());
    let (mut seeding, mut rpc) = (Rpc::open(&seeder).await, Rpc::open(&daemon).await);
    for rpc in [&mut seeding, &mut rpc] {
        let added = rpc.upload(&torrent.metainfo(&[]), json!({})).await;
        assert_eq!(added["ids"], json!([torrent.id]), "{added}");
    }
    let paths = paths(&mut rpc, torrent).await;
    for (path, (_, content)) in paths.iter().zip(&torrent.files) {
        let path = seeder.path("downloads").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    seeding
        .tell(json!({"type": "VALIDATE_RESOURCES", "ids": [torrent.id]}))
        .await;
    seeding.until_status(&torrent.id, "idle").await;
    rpc.add_peer(&torrent.id, &seeder).await;
    rpc.until_status(&torrent.id, "idle").await;
    for (path, (_, content)) in paths.iter().zip(&torrent.files) {
        assert!(rpc.download(&torrent.child_id("FILE", path)).await.as_ref() == Ok(content));
    }
    paths
}

fn in_two_encodings() -> Fixture {
    Fixture::new("n", &[("cafX.txt", 1), ("Grüße.txt", 2)]).respelled("cafX", b"caf\xe9")
}

#[tokio::test]
async fn names_are_made_safe_and_unique() {
    let [one, two] = ["1", "2"].map(|end| format!("{}{end}.mp3", "語".repeat(90)));
    let files = [
        (&*one, 1),
        (&*two, 2),
        ("x", 3),
        ("x/y", 4),
        ("nul\0", 5),
        ("nul_", 6),
        ("./z", 7),
    ];
    let paths = fetch(&Fixture::new("AC/DC", &files)).await;
    for long in &paths[..2] {
        assert!(long.starts_with("AC_DC/語語") && long.ends_with(".mp3") && long.len() <= 6 + 255);
    }
    assert!(paths[2].starts_with("AC_DC/x~") && paths[5].starts_with("AC_DC/nul_~"));
    assert_eq!(
        [&paths[3], &paths[4], &paths[6]],
        ["AC_DC/x/y", "AC_DC/nul_", "AC_DC/_/z"]
    );
    for (name, path) in [("..", "__/a"), ("/etc", "_etc/a")] {
        assert_eq!(fetch(&Fixture::new(name, &[("a", 1)])).await, [path]);
    }
}

#[tokio::test]
async fn a_name_in_utf8_stays_beside_one_that_is_not() {
    assert_eq!(
        fetch(&in_two_encodings()).await,
        ["n/café.txt", "n/Grüße.txt"]
    );
}

#[tokio::test]
async fn files_are_found_under_the_names_that_the_first_release_gave_them() {
    let (mut daemon, mut torrent) = (Daemon::start().await, in_two_encodings());
    (torrent.files[0].0, torrent.files[1].0) = ("n/café.txt".into(), "n/GrÃ¼ÃŸe.txt".into());
    Rpc::open(&daemon).await.seed(&torrent, &[]).await;
    daemon.crash_and_restart().await;
    let mut rpc = Rpc::open(&daemon).await;
    rpc.until_status(&torrent.id, "idle").await;
    rpc.assert_serves(&torrent).await;
}

#[tokio::test]
async fn only_the_info_of_a_file_has_to_be_right() {
    let daemon = Daemon::start().await;
    let (film, mut rpc) = (Fixture::single("film", 1), Rpc::open(&daemon).await);
    let clean = film.metainfo(&[&format!("http://{}/announce", daemon.address)]);
    let inside = &clean[1..clean.len() - 1];
    for (start, end) in [
        ("d13:creation date10:2020-01-01", "e"),
        ("d13:creation datei-1e8:announceli1ee10:created byi5e", "e"),
        ("d", "e\r\n"),
        ("\u{feff}\nd", "e<html>"),
        ("d", "8:url-list"),
    ] {
        let added = rpc
            .upload(
                &[start.as_bytes(), inside, end.as_bytes()].concat(),
                json!({}),
            )
            .await;
        assert_eq!(added["ids"], json!([film.id]), "{start}: {added}");
        let torrent = rpc.get(&film.id).await;
        assert_eq!(
            (&torrent["comment"], &torrent["trackers"]),
            (&json!("hi"), &json!(1))
        );
        rpc.ask(json!({"type": "REMOVE_RESOURCE", "id": film.id}))
            .await;
    }
    for (file, cause) in [
        (b"<html>".to_vec(), "web page"),
        (clean[..clean.len() - 5].to_vec(), "cut short"),
        (
            Fixture::single("AC/DC.mp3", 1).metainfo(&[]),
            "the byte of `/`",
        ),
        (
            Fixture::new("n", &[("XX", 1)])
                .respelled("XX", b"\x83\\")
                .metainfo(&[]),
            "Shift-JIS",
        ),
    ] {
        let refusal = rpc.upload(&file, json!({})).await;
        assert!(
            refusal["reason"].as_str().unwrap().contains(cause),
            "{refusal}"
        );
    }
}
