use std::process::Stdio;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async};

pub(crate) type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

/// Starts a program, and gives the first line that it prints.
async fn start(command: &mut Command) -> (Child, String) {
    let mut child = command
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    (child, lines.next_line().await.unwrap().unwrap())
}

pub(crate) async fn next_text(socket: &mut Socket) -> String {
    let message = tokio::time::timeout(Duration::from_secs(60), socket.next()).await;
    message
        .unwrap()
        .unwrap()
        .unwrap()
        .into_text()
        .unwrap()
        .to_string()
}

#[tokio::test]
async fn one_dialect_publishes_to_a_subscriber() {
    let (_server, url) = start(&mut Command::new(env!("CARGO_BIN_EXE_one-dialect"))).await;
    let (mut socket, _) = connect_async(url).await.unwrap();
    socket
        .send(r#"{"type":"subscribe","subscriptions":["device.*"]}"#.into())
        .await
        .unwrap();
    let frames = [
        next_text(&mut socket).await,
        next_text(&mut socket).await,
        next_text(&mut socket).await,
    ];
    assert!(
        frames
            .iter()
            .any(|frame| frame.contains(r#""payload":{"up":true}"#)),
        "{frames:?}"
    );
}

#[tokio::test]
async fn five_dialects_share_a_port() {
    let data = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_five-dialects"));
    let (_server, url) = start(command.env("DATA_DIR", data.path()).env("SECRET", "s3cret")).await;
    for (path, header, value) in [
        ("/realtime/", "sec-websocket-protocol", "io.cozy.websocket"),
        ("/api/v1/ws", "user-agent", "test"),
        ("/api/ws", "authorization", "Bearer s3cret"),
        ("/?password=s3cret", "user-agent", "test"),
        ("/", "sec-websocket-protocol", "mosaic2024"),
    ] {
        let mut request = format!("{url}{path}").into_client_request().unwrap();
        request.headers_mut().insert(header, value.parse().unwrap());
        assert_eq!(connect_async(request).await.expect(path).1.status(), 101);
    }
}

#[tokio::test]
async fn an_axum_route_publishes_to_the_mounted_listener() {
    let (_server, line) = start(&mut Command::new(env!("CARGO_BIN_EXE_in-axum"))).await;
    let (url, auth) = line.split_once(' ').unwrap();
    let (mut socket, _) = connect_async(url).await.unwrap();
    for command in [auth, "SUB news"] {
        socket.send(command.into()).await.unwrap();
        assert_eq!(next_text(&mut socket).await, "OK");
    }
    let mut http = TcpStream::connect(url.split('/').nth(2).unwrap())
        .await
        .unwrap();
    http.write_all(b"POST /news HTTP/1.1\r\nHost: x\r\nContent-Length: 3\r\n\r\n[1]")
        .await
        .unwrap();
    assert_eq!(next_text(&mut socket).await, "MSG news [1]");
}
