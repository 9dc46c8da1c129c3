//! Draining, reloading, TLS and the service unit.

use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::streams::COZY;
use crate::support::{API_KEY, Gateway, Home, request, until};

#[tokio::test]
async fn a_drain_sends_what_is_queued_and_says_goodbye() {
    let mut gateway =
        Gateway::start(&format!("{COZY}[freesdn]\n[synapse]\npassword = \"pw\"")).await;
    let mut behind = gateway.subscriber("alice").await;
    let token = gateway.run(&["token", "freesdn"]).await;
    let mut freesdn = gateway
        .connect(&format!("/api/v1/ws?token={token}"), &[])
        .await
        .unwrap();
    let mut synapse = gateway.connect("/?password=pw", &[]).await.unwrap();
    let fill = "x".repeat(100_000);
    let events: Value = (0..60)
        .map(|n| gateway.event(json!({ "n": n, "fill": fill })))
        .collect();
    gateway.publish(events).await;

    gateway.signal("TERM").await;
    for n in 0..60 {
        assert!(behind.text().await.contains(&format!("\"n\":{n}")));
    }
    for socket in [&mut behind, &mut freesdn, &mut synapse] {
        assert_eq!(socket.closed().await, 1001);
    }
    assert!(TcpStream::connect(gateway.address).await.is_err());
    drop((behind, freesdn, synapse));
    assert!(gateway.exited().await.success());
}

#[tokio::test]
async fn closes_are_spread() {
    let gateway = Gateway::start(&format!("{COZY}[drain]\nspread = \"400ms\"")).await;
    let token = gateway.token_for("alice").await;
    let mut sockets = try_join_all((0..200).map(|_| gateway.subscribe(&token)))
        .await
        .unwrap();
    let signalled = Instant::now();
    gateway.signal("TERM").await;
    assert_eq!(
        join_all(sockets.iter_mut().map(|socket| socket.closed())).await,
        [1001; 200]
    );
    assert!(signalled.elapsed() >= Duration::from_millis(390));
}

#[tokio::test]
async fn readiness_fails_first_and_ctrl_c_cuts_the_drain_short() {
    let mut gateway = Gateway::start(&format!("{COZY}[drain]\ndelay = \"1h\"")).await;
    let mut socket = gateway.subscriber("alice").await;
    gateway.signal("TERM").await;
    until(async || gateway.get("ready").await.status == 503).await;
    assert_eq!(gateway.get("ready").await.json()["error"], "shutting down");
    assert_eq!(gateway.get("health").await.status, 200);
    gateway.reaches(&mut socket).await;
    gateway.signal("INT").await;
    assert!(gateway.exited().await.success());
}

#[tokio::test]
async fn secrets_rotate_with_overlap_and_no_connection_is_dropped() {
    let (old, new) = ("old-".repeat(10), "new-".repeat(10));
    let gateway = Gateway::start(&format!("[cozy]\nsecret = \"{old}\"")).await;
    let old_token = gateway.token_for("alice").await;
    let mut socket = gateway.subscribe(&old_token).await.unwrap();

    gateway.home.configure(&format!(
        "[cozy]\nsecret = \"{new}\"\nprevious_secrets = [\"{old}\"]"
    ));
    let new_token = gateway.token_for("alice").await;
    assert!(gateway.subscribe(&new_token).await.is_err());
    gateway.reload().await;
    assert!(gateway.subscribe(&old_token).await.is_ok());
    assert!(gateway.subscribe(&new_token).await.is_ok());

    gateway
        .home
        .configure(&format!("[cozy]\nsecret = \"{new}\""));
    gateway.reload().await;
    assert!(gateway.subscribe(&old_token).await.is_err());
    gateway.reaches(&mut socket).await;
}

#[tokio::test]
async fn a_reload_takes_all_or_nothing() {
    let gateway = Gateway::start(COZY).await;
    let status = async |key: &str| {
        let headers = [("authorization", &*format!("Bearer {key}"))];
        request(gateway.address, "GET", "/_isogloss/stats", &headers, "")
            .await
            .status
    };
    let keys = format!("api_key = \"next\"\nprevious_api_keys = [\"{API_KEY}\"]\n");
    gateway.home.write(
        "isogloss.toml",
        format!("{keys}[cozy]\nsecret = {{ file = \"absent\" }}"),
    );
    gateway.reload().await;
    assert!(
        gateway
            .printed("nothing was reloaded")
            .await
            .contains("cozy.secret")
    );
    assert_eq!((status(API_KEY).await, status("next").await), (200, 401));

    gateway.home.write("isogloss.toml", keys + COZY);
    gateway.reload().await;
    assert_eq!((status(API_KEY).await, status("next").await), (200, 200));
}

#[tokio::test]
async fn each_address_has_its_own_certificate_and_a_reload_renews_it() {
    let home = Home::new(
        r#"listeners = [
            { listen = "127.0.0.1:0", tls = { cert = "a.pem", key = "a.key" } },
            { listen = "127.0.0.1:0", tls = { cert = "b.pem", key = "b.key" } },
        ]"#,
    );
    let certify = |name: &str| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        home.write(&format!("{name}.pem"), made.cert.pem());
        home.write(&format!("{name}.key"), made.signing_key.serialize_pem());
    };
    certify("a");
    certify("b");
    let gateway = home.start().await;
    gateway.printed("console").await;
    let output = gateway.output();
    let urls: Vec<_> = output
        .split_whitespace()
        .filter(|word| word.starts_with("https://"))
        .collect();
    let trusts = async |url: &str, authority: &str| {
        let mut publish =
            home.command(&["publish", "--topic", "t", "--url", url, "--ca", authority]);
        publish.output().await.unwrap().status.success()
    };
    assert!(trusts(urls[0], "a.pem").await && trusts(urls[1], "b.pem").await);
    assert!(!trusts(urls[0], "b.pem").await);

    certify("a");
    gateway.reload().await;
    assert!(trusts(urls[0], "a.pem").await);

    home.write("a.key", "half written");
    gateway.reload().await;
    assert!(trusts(urls[0], "a.pem").await);
}

#[tokio::test]
async fn commands_reach_their_own_gateway_over_tls_under_any_name() {
    let home = Home::new("tls = { cert = \"cert.pem\", key = \"key.pem\" }");
    let certify = |home: &Home| {
        let made = rcgen::generate_simple_self_signed(["realtime.example".into()]).unwrap();
        home.write("cert.pem", made.cert.pem());
        home.write("key.pem", made.signing_key.serialize_pem());
    };
    certify(&home);
    let gateway = home.start().await;
    assert_eq!(
        gateway.run(&["publish", "--topic", "t"]).await,
        r#"{"published":1}"#
    );
    let other = Home::new("tls = { cert = \"cert.pem\", key = \"key.pem\" }");
    certify(&other);
    let error = other
        .fail(&[
            "publish",
            "--topic",
            "t",
            "--listen",
            &gateway.address.to_string(),
        ])
        .await;
    assert!(error.contains("certificate"), "{error}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_limit_on_open_files_is_raised() {
    let gateway = Home::new("").start_after("ulimit -S -n 256").await;
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", gateway.pid())).unwrap();
    let line = limits
        .lines()
        .find_map(|line| line.strip_prefix("Max open files"))
        .unwrap();
    let soft_and_hard: Vec<_> = line.split_whitespace().collect();
    assert_eq!(soft_and_hard[0], soft_and_hard[1]);
}

#[tokio::test]
async fn running_out_of_descriptors_costs_open_connections_nothing_and_passes() {
    let gateway = Home::new(COZY).start_after("ulimit -n 100").await;
    let token = gateway.token_for("alice").await;
    let mut socket = gateway.subscribe(&token).await.unwrap();

    let crowd = (0..120).map(|_| TcpStream::connect(gateway.address));
    let crowd = try_join_all(crowd).await.unwrap();
    gateway.printed("cannot accept connections for now").await;
    socket.send(json!({ "method": "UNKNOWN" })).await;
    assert_eq!(socket.json().await["event"], "error");

    drop(crowd);
    gateway.reaches(&mut socket).await;
    assert!(gateway.subscribe(&token).await.is_ok());
}

#[tokio::test]
#[ignore = "needs systemd-analyze"]
async fn the_service_unit_is_valid() {
    let (home, unit) = (Home::empty(), include_str!("../../deploy/isogloss.service"));
    home.write(
        "isogloss.service",
        unit.replace("/usr/local/bin/isogloss", env!("CARGO_BIN_EXE_isogloss")),
    );
    let verify = Command::new("systemd-analyze")
        .arg("verify")
        .arg(home.path("isogloss.service"))
        .output();
    let verdict = verify.await.unwrap();
    let complaints = String::from_utf8_lossy(&verdict.stderr);
    assert!(
        verdict.status.success() && !complaints.contains("isogloss"),
        "{complaints}"
    );
}
