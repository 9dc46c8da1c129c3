//! What a release stored opens whole. The gateway's `tests/released/write.py` made the archive.

use serde_json::Value;

use crate::rpc::Rpc;
use crate::support::Daemon;

#[tokio::test]
async fn the_first_releases_directories_open() {
    let home = tempfile::tempdir().unwrap();
    let archive = flate2::read::GzDecoder::new(&include_bytes!("../released/first.tar.gz")[..]);
    tar::Archive::new(archive).unpack(&home).unwrap();
    std::fs::create_dir(home.path().join("web")).unwrap();
    let daemon = Daemon::spawn(home, None, &[]).await;
    let expected = std::fs::read(daemon.path("expected.json")).unwrap();
    let expected: Value = serde_json::from_slice(&expected).unwrap();
    let password = expected["password"].as_str().unwrap();
    assert!(daemon.login(password).await.is_some());

    let mut rpc = Rpc::open_with(&daemon, password).await;
    assert_eq!(rpc.ids("torrent").await.len(), 3);
    for stored in expected["torrents"].as_array().unwrap() {
        let (id, status) = (stored["id"].as_str(), stored["status"].as_str());
        let torrent = rpc.until_status(id.unwrap(), status.unwrap()).await;
        for (field, value) in stored.as_object().unwrap() {
            assert_eq!(&torrent[field], value, "{field}");
        }
    }
    let mut served = Vec::new();
    for file in rpc.ids("file").await {
        served.extend(rpc.download(&file).await);
    }
    assert!(served.contains(&b"seeded.txt".repeat(1000)));
}
