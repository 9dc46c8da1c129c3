//! Transfer offers, torrent files and tarballs.

use std::fs;
use std::io::Cursor;
use std::time::Duration;

use isogloss_core::http::{Body, Method};
use isogloss_core::testing::{TestServer, request};
use isogloss_core::{Dialect, Hub};
use isogloss_synapse::Synapse;
use tar::EntryType;
use tokio::io::AsyncWriteExt;

use crate::daemon::Daemon;
use crate::support::*;

async fn offer(client: &mut Client, size: usize) -> Value {
    client
        .one(json!({"type": "UPLOAD_TORRENT", "size": size}))
        .await
}

#[tokio::test]
async fn an_offer_is_good_for_one_upload() {
    let (site, daemon) = Daemon::serve().await;
    let mut client = site.client().await;
    client.filter(0, "torrent", json!([])).await;
    let offer = client
        .one(json!({"type": "UPLOAD_TORRENT", "size": 3, "path": "films", "import": true}))
        .await;
    assert_eq!((&offer["serial"], &offer["size"]), (&json!(7), &json!(3)));
    assert_eq!(site.http("POST", "/", &[], "dAe").await.status, 401);
    assert_eq!(site.upload(&json!({"token": "guess"}), "dAe").await, 403);
    assert_eq!(site.upload(&offer, "dAe").await, 200);
    assert_eq!(site.upload(&offer, "dBe").await, 403);
    assert_eq!(client.news().await, [extant(0, &["A"]), extant(7, &["A"])]);
    assert_eq!(daemon.asked(), [r#"add A Some("films") true true"#]);
}

#[tokio::test]
async fn a_failed_upload_is_reported_on_its_own_socket() {
    let (site, daemon) = Daemon::serve().await;
    let (mut client, mut other) = (site.client().await, site.client().await);
    let chunked = |text| Body::from_reader(Cursor::new(text));
    for (body, status) in [
        ("de".into(), 400),
        ("dABe".into(), 400),
        (chunked("de"), 400),
        (chunked("dABe"), 400),
        ("bad".into(), 200),
    ] {
        let offer = offer(&mut client, 3).await;
        assert_eq!(site.upload(&offer, body).await, status);
        let error = client.next().await;
        assert_eq!(
            (&error["type"], &error["serial"]),
            (&json!("TRANSFER_FAILED"), &json!(7))
        );
    }

    let token = offer(&mut client, 3).await["token"]
        .as_str()
        .unwrap()
        .to_owned();
    let mut tcp = tokio::net::TcpStream::connect(site.address).await.unwrap();
    let head = format!(
        "POST / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\nContent-Length: 3\r\n\r\nd"
    );
    tcp.write_all(head.as_bytes()).await.unwrap();
    tcp.shutdown().await.unwrap();
    assert_eq!(client.next().await["type"], "TRANSFER_FAILED");
    assert!(other.news().await.is_empty() && daemon.asked().is_empty());
    assert_eq!(
        offer(&mut client, (32 << 20) + 1).await["type"],
        "INVALID_REQUEST"
    );
}

#[tokio::test(start_paused = true)]
async fn offers_expire_silently_and_are_limited_in_number() {
    let hub = Hub::new();
    let synapse = Synapse::builder(&hub)
        .backend(Daemon::default())
        .build()
        .await
        .unwrap();
    let route = synapse.routes(&hub).remove(0);
    let mut client = TestServer::new(&hub, synapse).connect("/").await.unwrap();
    client.text().await;
    let mut ask = async || {
        client
            .send(r#"{"type":"UPLOAD_TORRENT","serial":0,"size":3}"#)
            .await;
        checked(&client.text().await)
    };
    let first = ask().await;
    for _ in 1..1024 {
        assert_eq!(ask().await["type"], "TRANSFER_OFFER");
    }
    tokio::time::sleep(Duration::from_secs(119)).await;
    assert_eq!(ask().await["type"], "INVALID_REQUEST");
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(ask().await["type"], "TRANSFER_OFFER");
    let bearer = format!("Bearer {}", first["token"].as_str().unwrap());
    let mut late = request("/", &[("authorization", &bearer)]).map(|_| "dAe".into());
    *late.method_mut() = Method::POST;
    assert_eq!(route.call(late).await.status(), 403);
}

#[tokio::test]
async fn a_preflight_needs_no_credential() {
    let site = Site::start(|builder| builder.password("secret")).await;
    for path in ["/", "/dl/F"] {
        let reply = site
            .http(
                "OPTIONS",
                path,
                &[("origin", "https://receptor.example")],
                "",
            )
            .await;
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin")),
            (200, "*")
        );
        assert!(
            reply
                .header("access-control-allow-methods")
                .contains("POST")
        );
        assert!(
            reply
                .header("access-control-allow-headers")
                .contains("Authorization")
        );
    }
}

/// Names are written as they are, since the `tar` crate would refuse the bad ones.
fn tarball(entries: &[(&str, EntryType, &str)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for &(name, kind, content) in entries {
        let mut header = tar::Header::new_gnu();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_entry_type(kind);
        header.set_size(content.len() as u64);
        header.set_link_name("target").unwrap();
        header.set_cksum();
        builder.append(&header, content.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

/// The status of the upload, and what the socket said.
async fn send_files(site: &Site, path: &str, tarball: Vec<u8>) -> (u16, Vec<Value>) {
    let mut client = site.client().await;
    let offer = client
        .one(json!({"type": "UPLOAD_FILES", "size": tarball.len(), "path": path}))
        .await;
    (site.upload(&offer, tarball).await, client.news().await)
}

const FILE: EntryType = EntryType::Regular;

#[tokio::test]
async fn a_tarball_is_unpacked_in_the_download_directory() {
    let dir = tempfile::tempdir().unwrap();
    let site = Site::start(|builder| builder.download_dir(dir.path())).await;
    let (long_name, large) = ("n".repeat(200), "x".repeat(300_000));
    let entries = [
        (
            "pax_global_header",
            EntryType::XGlobalHeader,
            "13 comment=a\n",
        ),
        ("./", EntryType::Directory, ""),
        ("./empty/", EntryType::Directory, ""),
        ("./deep/er/a..b", FILE, &large),
        ("././@LongLink", EntryType::GNULongName, &long_name),
        ("short", FILE, "named at length"),
        ("nothing", FILE, ""),
    ];
    assert_eq!(
        send_files(&site, "seed", tarball(&entries)).await,
        (200, vec![])
    );
    let read = |name: &str| fs::read_to_string(dir.path().join("seed").join(name)).unwrap();
    assert_eq!(
        [read("deep/er/a..b"), read(&long_name), read("nothing")],
        [&large, "named at length", ""]
    );
    assert!(dir.path().join("seed/empty").is_dir());

    let absolute = dir.path().join("seed").display().to_string();
    assert_eq!(
        send_files(&site, &absolute, tarball(&[("nothing", FILE, "new")]))
            .await
            .0,
        200
    );
    assert_eq!(read("nothing"), "new");
}

#[cfg(unix)]
#[tokio::test]
async fn nothing_leaves_the_download_directory() {
    let home = tempfile::tempdir().unwrap();
    let (inside, outside) = (
        home.path().join("downloads"),
        home.path().join("downloads-not"),
    );
    let site = Site::start(|builder| builder.download_dir(&inside)).await;
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("kept"), "kept").unwrap();
    std::os::unix::fs::symlink(&outside, inside.join("door")).unwrap();
    std::os::unix::fs::symlink(outside.join("new"), inside.join("dangling")).unwrap();
    let absolute = outside.join("new").display().to_string();

    let mut client = site.client().await;
    for path in [
        "..",
        "a/../../downloads-not",
        &absolute,
        "door",
        "door/sub",
        "dangling",
        "nul\0",
    ] {
        let reply = client
            .one(json!({"type": "UPLOAD_FILES", "size": 1, "path": path}))
            .await;
        assert_eq!(reply["type"], "INVALID_REQUEST", "{path}");
    }

    let endless_name = "n".repeat(100_000);
    let innocent = ("innocent", FILE, "x");
    let mut bad: Vec<_> = [
        ("../downloads-not/new", FILE, "x"),
        (&absolute, FILE, "x"),
        ("door/new", FILE, "x"),
        ("dangling", FILE, "x"),
        ("link", EntryType::Symlink, ""),
        ("link", EntryType::Link, ""),
        ("pipe", EntryType::Fifo, ""),
        (
            "././@LongLink",
            EntryType::GNULongName,
            "../downloads-not/new",
        ),
        ("././@LongLink", EntryType::GNULongName, &endless_name),
        ("pax", EntryType::XHeader, "15 path=../new\n"),
        ("pax", EntryType::XGlobalHeader, "15 path=../new\n"),
    ]
    .map(|entry| tarball(&[innocent, entry, innocent]))
    .into();
    bad.extend([
        Vec::new(),
        vec![7; 2000],
        tarball(&[("cut", FILE, &endless_name)])[..5000].to_vec(),
    ]);
    for (case, tarball) in bad.into_iter().enumerate() {
        let (status, said) = send_files(&site, "", tarball).await;
        assert_eq!(
            (status, &said[0]["type"]),
            (400, &json!("TRANSFER_FAILED")),
            "case {case}"
        );
    }
    let count = |dir| fs::read_dir(dir).unwrap().count();
    assert_eq!(
        [count(home.path()), count(&inside), count(&outside)],
        [2, 2, 1]
    );

    fs::hard_link(outside.join("kept"), inside.join("twin")).unwrap();
    assert_eq!(
        send_files(&site, ".", tarball(&[("twin", FILE, "changed")]))
            .await
            .0,
        200
    );
    assert_eq!(fs::read_to_string(outside.join("kept")).unwrap(), "kept");
}
