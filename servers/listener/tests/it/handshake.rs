use std::convert::Infallible;

use hyper_util::rt::TokioIo;
use isogloss_core::http::{self, Method, Route, StatusCode};
use isogloss_core::{Endpoint, Hub};
use isogloss_listener::{Listener, MountError};
use tokio::io::BufReader;
use tower::ServiceExt;

use crate::support::*;

fn route(path: &str, status: u16) -> Route {
    Route::new(path, move |_| async move {
        http::empty(StatusCode::from_u16(status).unwrap())
    })
}

#[tokio::test]
async fn answers_with_the_accept_value_and_no_extension() {
    let offer = "Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n";
    let (status, head) = Server::echo().dial().await.upgrade("/", offer).await;
    assert_eq!(status, 101);
    assert!(head.contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
    assert!(!head.contains("extensions") && !head.contains("protocol:"));
}

#[tokio::test]
async fn takes_handshakes_as_browsers_and_proxies_send_them() {
    let server = Server::echo();
    let many_headers: String = (0..150).map(|n| format!("X-Hop-{n}: 1\r\n")).collect();
    for (target, headers) in [
        (
            "/",
            UPGRADE.replace("Connection: Upgrade", "connection: keep-alive, UPGRADE"),
        ),
        (
            "/",
            UPGRADE.replace(
                "Connection: Upgrade",
                "Connection: keep-alive\r\nConnection: upgrade",
            ),
        ),
        ("/", UPGRADE.replace("websocket", "WebSocket")),
        ("/?v=1", format!("{UPGRADE}Content-Length: 0\r\n")),
        (
            "/",
            format!(
                "{UPGRADE}Cookie: a={}\r\n{many_headers}",
                "x".repeat(30_000)
            ),
        ),
        ("http://localhost/", UPGRADE.to_owned()),
    ] {
        let mut client = server.dial().await;
        let (status, _) = client
            .ask(&format!("GET {target} HTTP/1.1\r\n{headers}\r\n"))
            .await;
        assert_eq!(status, 101, "{headers:.200}");
        client.write(frame(TEXT, "hi")).await;
        assert_eq!(client.text().await, "hi");
    }
}

#[tokio::test]
async fn refuses_malformed_handshakes() {
    let server = Server::echo();
    let good = format!("GET / HTTP/1.1\r\n{UPGRADE}\r\n");
    for (from, to, expected) in [
        ("GET", "POST", 405),
        ("HTTP/1.1", "HTTP/1.0", 400),
        ("Host: localhost\r\n", "", 400),
        ("Version: 13", "Version: 8", 400),
        ("dGhlIHNhbXBsZSBub25jZQ==", "c2hvcnQ=", 400),
        ("Sec-WebSocket-Key", "X-Key", 400),
        ("Connection: Upgrade", "Connection: keep-alive", 426),
        ("Upgrade: websocket", "Upgrade: h2c", 426),
        ("GET /", "GET /elsewhere", 404),
    ] {
        let (status, head) = server.dial().await.ask(&good.replace(from, to)).await;
        assert_eq!(status, expected, "{to}");
        assert_eq!(
            head.contains("sec-websocket-version: 13"),
            to == "Version: 8"
        );
    }
}

#[tokio::test]
async fn routes_by_path_and_subprotocol() {
    let server = Server::with(|builder| {
        builder
            .mount(Echo::at(Endpoint::new("plain").path("/").path("/rooms/*")))
            .mount(Echo::at(
                Endpoint::new("picky")
                    .shared_path("/", "v2")
                    .path("/rooms/vip"),
            ))
    });
    for (path, offer, dialect) in [
        ("/", "v1", "plain"),
        ("/", "v1, v2", "picky"),
        ("/rooms/1", "v2", "plain"),
        ("/rooms/vip", "v1", "picky"),
    ] {
        let mut client = server.dial().await;
        let offer_header = format!("Sec-WebSocket-Protocol: {offer}\r\n");
        let (_, head) = client
            .upgrade(&format!("{path}?whoami"), &offer_header)
            .await;
        assert_eq!(
            head.contains("sec-websocket-protocol: v2"),
            offer == "v1, v2"
        );
        assert!(client.text().await.starts_with(dialect));
    }
}

#[tokio::test]
async fn routes_http_by_the_most_specific_path_that_takes_the_method() {
    let server = Server::with(|builder| {
        builder
            .mount(Echo::new())
            .route(route("/a/*", 201).only([Method::GET]))
            .route(route("/a/b", 202).only([Method::POST]))
            .route(route("/", 203))
    });
    for (line, expected) in [
        ("GET /a/b", 201),
        ("POST /a/b", 202),
        ("PUT /a/b", 405),
        ("GET /", 203),
    ] {
        let request = format!("{line} HTTP/1.1\r\nHost: x\r\n\r\n");
        assert_eq!(
            server.dial().await.ask(&request).await.0,
            expected,
            "{line}"
        );
    }
    server.connect("/").await;
}

#[test]
fn refuses_clashing_mounts() {
    let start = || Listener::builder(&Hub::new()).mount(Echo::new());
    let same_path = start()
        .mount(Echo::at(Endpoint::new("other").path("/")))
        .build();
    let message = "the dialect `echo` and the dialect `other` both claim `/`";
    assert_eq!(same_path.unwrap_err().to_string(), message);
    assert!(matches!(
        start().mount(Echo::new()).build(),
        Err(MountError::SameName(_))
    ));
    let same_route = start()
        .route(route("/a", 200))
        .route(route("/a", 200).only([Method::GET]));
    assert!(matches!(same_route.build(), Err(MountError::Clash { .. })));
    assert!(matches!(
        start().route(route("a", 200)).build(),
        Err(MountError::RelativePath(_))
    ));
}

#[tokio::test]
async fn believes_forwarding_headers_of_trusted_proxies_only() {
    let headers = "X-Forwarded-For: 192.0.2.66, 198.51.100.7:4711\r\nX-Forwarded-For: 10.1.1.1\r\n\
        X-Forwarded-Proto: https\r\n";
    for (trusted, expected) in [
        (&["10.0.0.0/8"][..], "echo 127.0.0.1 false None"),
        (&["127.0.0.1"], "echo 10.1.1.1 true None"),
        (&["127.0.0.1", "10.0.0.0/8"], "echo 198.51.100.7 true None"),
    ] {
        let networks = trusted.iter().map(|network| network.parse().unwrap());
        let server = Server::with(|builder| builder.mount(Echo::new()).trusted_proxies(networks));
        let mut client = server.dial().await;
        client.upgrade("/?whoami", headers).await;
        assert_eq!(client.text().await, expected);
    }
}

#[tokio::test]
async fn works_as_a_service_of_another_server() {
    let listener = Listener::builder(&Hub::new())
        .mount(Echo::new())
        .build()
        .unwrap();
    let (near, far) = tokio::io::duplex(1024);
    let service = hyper::service::service_fn(move |request| {
        let answer = listener.clone().oneshot(request);
        async { Ok::<_, Infallible>(answer.await.unwrap()) }
    });
    let host =
        hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(far), service);
    tokio::spawn(host.with_upgrades());
    let mut client = Raw(BufReader::new(near));
    assert_eq!(client.upgrade("/", "").await.0, 101);
    client.write(frame(TEXT, "hi")).await;
    assert_eq!(client.text().await, "hi");
}
