//! Behind a proxy.

use std::net::SocketAddr;
use std::process::Stdio;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio_tungstenite::tungstenite::Message;

use crate::mosaic::alice;
use crate::streams::{COZY, TOPIC, subscribe};
use crate::support::{API_KEY, Gateway, connect, connect_tls, request, soon, until};

const LOGIN: &str = r#"{"username": "alice", "password": "a password"}"#;

/// Starts nginx with the shipped site. `tls` continues its `listen` directive.
pub(crate) async fn nginx(gateway: &Gateway, tls: &str) -> (SocketAddr, Child) {
    nginx_with(gateway, tls, |site| site).await
}

pub(crate) async fn nginx_with(
    gateway: &Gateway,
    tls: &str,
    edit: impl FnOnce(String) -> String,
) -> (SocketAddr, Child) {
    let front = TcpListener::bind("127.0.0.1:0")
        .await
        .unwrap()
        .local_addr()
        .unwrap();
    let site = edit(include_str!("../../deploy/nginx.conf").into())
        .replace("listen 80;", &format!("listen {front} {tls};"))
        .replace("127.0.0.1:8080", &gateway.address.to_string())
        .replace("60s", "3s");
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"));
    let main = "daemon off; master_process off; pid nginx.pid; events {}";
    gateway.home.write(
        "nginx.conf",
        format!(
            "{main} http {{ access_log off; {}\n{site} }}",
            paths.concat()
        ),
    );
    let mut nginx = Command::new("nginx");
    nginx
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(gateway.home.path(""));
    let nginx = nginx
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    until(async || TcpStream::connect(front).await.is_ok()).await;
    (front, nginx)
}

#[tokio::test]
async fn a_cookie_is_secure_only_if_a_trusted_proxy_says_https() {
    let users = alice("key", "a password").await;
    for (proxies, is_trusted) in [("['127.0.0.1']", true), ("['10.0.0.1']", false)] {
        let gateway = Gateway::start(&format!("trusted_proxies = {proxies}\n{users}")).await;
        for scheme in ["http", "https"] {
            let origin = format!("{scheme}://{}", gateway.address);
            let headers = [("x-forwarded-proto", scheme), ("origin", &origin)];
            let reply = gateway.request("POST", "/api/login", &headers, LOGIN).await;
            let cookie = reply.headers["set-cookie"].to_str().unwrap();
            assert_eq!(cookie.contains("; Secure"), is_trusted && scheme == "https");
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_cookie_is_secure_when_nginx_ends_tls() {
    let users = alice("key", "a password").await;
    let gateway = Gateway::start(&format!("trusted_proxies = ['127.0.0.1']\n{users}")).await;
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    gateway.home.write("cert.pem", made.cert.pem());
    gateway
        .home
        .write("key.pem", made.signing_key.serialize_pem());
    let tls = "ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem";
    let (front, _nginx) = nginx(&gateway, tls).await;

    let mut stream = connect_tls(front, &made.cert).await.unwrap();
    let head = format!(
        "Host: localhost\r\nOrigin: https://localhost\r\nConnection: close\r\nContent-Length: {}",
        LOGIN.len()
    );
    let login = format!("POST /api/login HTTP/1.1\r\n{head}\r\n\r\n{LOGIN}");
    stream.write_all(login.as_bytes()).await.unwrap();
    let mut answer = Vec::new();
    // It may hang up with no TLS goodbye.
    drop(soon(stream.read_to_end(&mut answer)).await);
    let answer = String::from_utf8_lossy(&answer);
    assert!(answer.contains("; Secure"), "{answer}");
}

#[tokio::test]
async fn limits_go_by_the_forwarded_address_only_from_a_trusted_proxy() {
    for (proxies, another_address) in [(r#"["127.0.0.0/8"]"#, None), ("[]", Some(429))] {
        let limits = "[limits]\nconnections_per_address = 1";
        let gateway = Gateway::start(&format!("trusted_proxies = {proxies}\n{COZY}{limits}")).await;
        let from = async |address| {
            gateway
                .connect("/realtime/", &[("x-forwarded-for", address)])
                .await
        };
        let token = gateway.token_for("alice").await;
        let _first = subscribe(from("203.0.113.1").await.unwrap(), &token)
            .await
            .unwrap();
        assert_eq!(from("203.0.113.1").await.err(), Some(429));
        assert_eq!(from("203.0.113.2").await.err(), another_address);
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_quiet_socket_outlives_the_idle_timeout_of_nginx() {
    let config =
        format!("trusted_proxies = [\"127.0.0.1\"]\n{COZY}[limits]\nping_interval = \"1s\"");
    let gateway = Gateway::start(&config).await;
    let (front, _nginx) = nginx(&gateway, "").await;
    let tenant = front.to_string();
    let token = gateway
        .home
        .run(&[
            "token", "cozy", "--listen", &tenant, "--user", "alice", "--scope", TOPIC,
        ])
        .await;
    let socket = connect(front, "/realtime/", &[("x-forwarded-for", "203.0.113.7")])
        .await
        .unwrap();
    let mut socket = subscribe(socket, &token).await.unwrap();
    for _ in 0..5 {
        let quiet = soon(futures_util::StreamExt::next(&mut socket.0)).await;
        assert!(matches!(quiet, Some(Ok(Message::Ping(_)))), "{quiet:?}");
    }

    let key = format!("Bearer {API_KEY}");
    let event =
        json!({ "tenant": tenant, "topic": TOPIC, "data": { "fill": "x".repeat(2 << 20) } });
    let reply = request(
        front,
        "POST",
        "/_isogloss/publish",
        &[("authorization", &key)],
        event.to_string(),
    )
    .await;
    assert_eq!(reply.status, 200);
    assert_eq!(socket.json().await["payload"]["doc"], event["data"]);
    let listed = gateway
        .get(&format!("connections?tenant={tenant}&user=alice"))
        .await
        .json();
    assert_eq!(listed["connections"][0]["address"], "203.0.113.7");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_leaves_the_size_of_a_body_to_the_gateway() {
    let gateway = Gateway::start("").await;
    let (front, _nginx) = nginx(&gateway, "").await;
    let mut tcp = TcpStream::connect(front).await.unwrap();
    // As large as a Synapse tarball. No byte of it needs to come for the gateway to answer.
    let head = "POST /_isogloss/publish HTTP/1.1\r\nHost: x\r\nContent-Length: 4000000000\r\n\r\n";
    tcp.write_all(head.as_bytes()).await.unwrap();
    let mut status = [0; 12];
    soon(tcp.read_exact(&mut status)).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 401");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn commands_reach_a_gateway_below_a_prefix() {
    let gateway = Gateway::start("[synapse]").await;
    let below = |site: String| {
        site.replace("location / {", "location /rt/ {")
            .replace(":8080;", ":8080/;")
    };
    let (front, _nginx) = nginx_with(&gateway, "", below).await;
    for path in ["/rt", "/rt/", "/rt/_isogloss/publish"] {
        let url = format!("http://{front}{path}");
        let published = gateway
            .run(&["publish", "--url", &url, "--topic", "a"])
            .await;
        assert_eq!(published, r#"{"published":1}"#);
        let watched = gateway
            .run(&["watch", "--url", &url, "synapse", "-n", "1"])
            .await;
        assert!(watched.contains("RPC_VERSION"), "{watched}");
    }
}
