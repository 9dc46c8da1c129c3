use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::{Daemon, PASSWORD};

#[tokio::test]
async fn the_web_front_end_finds_all_that_it_starts_with() {
    let daemon = Daemon::start().await;
    let (album, mut rpc) = (Fixture::album(), Rpc::open(&daemon).await);
    rpc.seed(&album, &[]).await;
    let server = rpc.server().await["id"].take();
    rpc.update(json!({"id": server, "throttle_up": 50 * 1024}))
        .await;
    std::fs::write(daemon.path("web/index.html"), "<title>front end</title>").unwrap();
    let anonymous = |line| daemon.request(line, "Accept: */*", b"");
    assert_eq!(anonymous("GET /").await.body, b"<title>front end</title>");
    assert_eq!(anonymous("GET /%2e%2e/data/format").await.status, 404);
    assert_eq!(
        anonymous("GET /api/bootstrap").await.json()["flavor"],
        "daemon"
    );
    assert_eq!(anonymous("GET /api/torrents").await.status, 401);

    let cookie = daemon.login(PASSWORD).await.unwrap();
    let detail = format!("torrents/{}/detail", album.id.to_lowercase());
    for (route, pointer, expected) in [
        ("torrents", "/0/bytes_done", json!(800_001)),
        (&detail, "/files/2/path", json!(album.files[2].0)),
        ("stats", "/seeding_torrents", json!(1)),
        ("me", "/username", json!("admin")),
        ("version", "/version", json!(env!("CARGO_PKG_VERSION"))),
        ("categories", "", json!([])),
        ("tags", "", json!([])),
        ("schedule_rules", "", json!([])),
        ("feeds", "", json!([])),
        (
            "settings/save_path",
            "/path",
            json!(daemon.path("downloads")),
        ),
        ("settings/limits", "/up_kbps", json!(50)),
        ("settings/queue_limits", "/max_active_seeds", json!(0)),
        (
            "settings/peer_limits",
            "/listen_port",
            json!(daemon.peer_address.port()),
        ),
        ("settings/peer_limits", "/dht_enabled", json!(false)),
        ("settings/seeding_defaults", "/ratio_limit", json!(null)),
        ("settings/blocklist", "/enabled", json!(false)),
        ("settings/web", "/port", json!(daemon.address.port())),
        ("settings/updater", "/enabled", json!(false)),
        ("torrents/unknown/detail", "/error", json!("not found")),
    ] {
        let reply = daemon
            .request(&format!("GET /api/{route}"), &cookie, b"")
            .await;
        assert_eq!(reply.json().pointer(pointer), Some(&expected), "{route}");
    }
    assert_eq!(
        daemon
            .request("POST /api/torrents", &cookie, b"{}")
            .await
            .status,
        501
    );
}

#[tokio::test]
async fn a_password_is_made_once_and_serves_both_protocols() {
    let mut daemon = Daemon::start_with(None, &[]).await;
    let file = daemon.path("data/password");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let password = std::fs::read_to_string(&file).unwrap().trim().to_owned();
    let cookie = daemon.login(&password).await.unwrap();
    let change = json!({"old_password": password, "new_password": "for Mosaic only"}).to_string();
    assert_eq!(
        daemon
            .request("POST /api/me/password", &cookie, change.as_bytes())
            .await
            .status,
        200
    );
    assert!(daemon.terminate().await.success());

    std::fs::write(&file, format!("\u{feff}{password}\r\n")).unwrap();
    daemon.crash_and_restart().await;
    assert!(
        daemon
            .connect(&format!("/?password={password}"), None)
            .await
            .is_some()
    );
    assert!(daemon.connect("/", None).await.is_none());
    assert_eq!(daemon.login(&password).await, None);
    assert!(daemon.login("for Mosaic only").await.is_some());
}
