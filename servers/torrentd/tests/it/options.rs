//! The command line: directories and proxies.

use std::fs;

use serde_json::json;

use crate::support::{Daemon, PASSWORD, Reply, command, soon};

#[tokio::test]
async fn a_start_that_would_expose_the_data_directory_is_refused() {
    for (data, option, directory) in [
        ("data", "--download-dir", "."),
        ("data", "--download-dir", "data"),
        ("link/data", "--download-dir", "real"),
        ("data", "--download-dir", "data/isogloss-engine"),
        ("data", "--web-root", "."),
    ] {
        let home = tempfile::tempdir().unwrap();
        fs::create_dir(home.path().join("real")).unwrap();
        std::os::unix::fs::symlink("real", home.path().join("link")).unwrap();
        let mut command = command(home.path());
        command.args(["--data-dir", data, option, directory]);
        let output = soon(command.output()).await.unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success());
        assert!(
            message.contains(&format!("outside the {option}")),
            "{message}"
        );
        assert!(!home.path().join(data).join("password").exists());
    }
}

#[tokio::test]
async fn a_start_deletes_only_what_the_engine_left() {
    let mut daemon = Daemon::start().await;
    fs::create_dir(daemon.path("data/engine")).unwrap();
    let left = daemon.path(format!("data/isogloss-engine/{}.bitv", "ab".repeat(20)));
    let mine = [
        "data/engine/session.json",
        "data/isogloss-engine/mine.torrent",
    ]
    .map(|name| daemon.path(name));
    for path in mine.iter().chain([&left]) {
        fs::write(path, "content").unwrap();
    }
    daemon.crash_and_restart().await;
    assert!(mine.iter().all(|path| path.exists()) && !left.exists());
}

#[tokio::test]
async fn forwarding_headers_count_only_from_a_trusted_proxy() {
    for (options, is_trusted) in [
        (&["--trusted-proxy", "127.0.0.0/8"][..], true),
        (&[], false),
    ] {
        let daemon = Daemon::start_with(Some(PASSWORD), options).await;
        let login = async |client: u8, password: &str| -> Reply {
            let headers = format!("X-Forwarded-For: 192.0.2.{client}\r\nX-Forwarded-Proto: https");
            let body = json!({"username": "admin", "password": password}).to_string();
            daemon
                .request("POST /api/login", &headers, body.as_bytes())
                .await
        };
        let first = login(1, PASSWORD).await;
        assert_eq!(
            (first.status, first.head.contains("; Secure")),
            (200, is_trusted)
        );
        soon(async { while login(2, "wrong").await.status != 429 {} }).await;
        assert_eq!(
            login(1, PASSWORD).await.status,
            if is_trusted { 200 } else { 429 }
        );
    }
}
