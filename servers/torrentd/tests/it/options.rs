//! The command line: directories, proxies, TLS and probes.

use std::fs;
use std::process::Stdio;
use std::sync::Arc;

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::{Daemon, PASSWORD, Reply, command, soon};

#[tokio::test]
async fn a_start_that_would_expose_the_data_directory_is_refused() {
    for (data, option, directory) in [
        ("data", "--download-dir", "."),
        ("data", "--download-dir", "data"),
        ("link/data", "--download-dir", "real"),
        ("data", "--download-dir", "data/isogloss-engine"),
        ("data", "--download-dir", "data/secrets"),
        ("data", "--web-root", "."),
        ("data", "--web-root", "data/secrets"),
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

#[tokio::test]
async fn health_readiness_and_metrics_are_served_over_tls() {
    let home = tempfile::tempdir().unwrap();
    let pair = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let config = "api_key = 'key'\ntls = { cert = 'cert.pem', key = 'key.pem' }";
    fs::write(home.path().join("cert.pem"), pair.cert.pem()).unwrap();
    fs::write(
        home.path().join("key.pem"),
        pair.signing_key.serialize_pem(),
    )
    .unwrap();
    fs::write(home.path().join("daemon.toml"), config).unwrap();
    let mut command = command(home.path());
    command
        .args(["--config", "daemon.toml"])
        .stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let line = soon(lines.next_line()).await.unwrap().unwrap();
    let (_, address) = line.split_once("https://").unwrap();

    let mut roots = rustls::RootCertStore::empty();
    roots.add(pair.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "the provider that the daemon has")]
    let provider = rustls::crypto::ring::default_provider().into();
    let client =
        rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let client = client.unwrap().with_root_certificates(roots);
    let connector = TlsConnector::from(Arc::new(client.with_no_client_auth()));
    for (route, expected) in [
        ("health", r#"{"status":"ok"}"#),
        ("ready", r#"{"status":"ready"}"#),
        ("metrics", r#"isogloss_connections{dialect="synapse"} 0"#),
    ] {
        let tcp = TcpStream::connect(address).await.unwrap();
        let tls = connector.connect("localhost".try_into().unwrap(), tcp);
        let mut tls = soon(tls).await.unwrap();
        let request =
            format!("GET /_isogloss/{route} HTTP/1.0\r\nAuthorization: Bearer key\r\n\r\n");
        tls.write_all(request.as_bytes()).await.unwrap();
        let mut answer = Vec::new();
        drop(soon(tls.read_to_end(&mut answer)).await);
        let answer = String::from_utf8(answer).unwrap();
        assert!(answer.contains(expected), "{answer}");
    }
}

#[tokio::test]
async fn a_passkey_stays_out_of_the_most_talkative_log() {
    let (home, log) = (
        tempfile::tempdir().unwrap(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    fs::create_dir(home.path().join("web")).unwrap();
    let mut talkative = command(home.path());
    talkative
        .env("RUST_LOG", "trace")
        .stderr(log.reopen().unwrap());
    let mut daemon = Daemon::spawn_as(talkative, home, Some(PASSWORD), &[]).await;
    let own_port = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/hunter2/announce", own_port.local_addr().unwrap());

    let (film, mut rpc) = (Fixture::single("film.bin", 1000), Rpc::open(&daemon).await);
    rpc.seed(&film, &[&url]).await;
    for uri in [format!("{url}?passkey=hunter2"), "hunter2".into()] {
        rpc.ask(json!({"type": "ADD_TRACKER", "id": film.id, "uri": uri}))
            .await;
    }
    for hash in ["ab".repeat(20), "bad".into()] {
        let uri = format!("magnet:?xt=urn:btih:{hash}&tr={url}");
        rpc.ask(json!({"type": "UPLOAD_MAGNET", "uri": uri})).await;
    }
    assert!(daemon.terminate().await.success());
    let log = fs::read_to_string(log.path()).unwrap();
    assert!(log.contains("TRACE") && log.contains("film.bin"), "{log}");
    assert_eq!(log.lines().find(|line| line.contains("hunter2")), None);
}
