//! Starts the gateway's binary on a free port, and talks to it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{ExitStatus, Output, Stdio};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use hyper_util::rt::TokioIo;
use isogloss_core::Bytes;
use isogloss_core::http::{Body, HeaderMap};
use rustls::{ClientConfig, RootCertStore};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Message};

pub(crate) const API_KEY: &str = "the-test-api-key";

/// A gateway's directory, with `isogloss.toml` if there is a config file. Commands run in it.
#[derive(Clone)]
pub(crate) struct Home(Arc<TempDir>);

/// A running gateway, which is killed when this is dropped.
pub(crate) struct Gateway {
    pub(crate) address: SocketAddr,
    pub(crate) home: Home,
    child: Child,
    output: watch::Receiver<String>,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

#[derive(Debug)]
pub(crate) struct Socket(pub(crate) WebSocketStream<TcpStream>);

impl Home {
    /// With no config file.
    pub(crate) fn empty() -> Self {
        Self(Arc::new(tempfile::tempdir().unwrap()))
    }

    /// With a config file of [`API_KEY`] and then `config`.
    pub(crate) fn new(config: &str) -> Self {
        let home = Self::empty();
        home.configure(config);
        home
    }

    pub(crate) fn configure(&self, config: &str) {
        self.write(
            "isogloss.toml",
            format!("api_key = \"{API_KEY}\"\n{config}"),
        );
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// `isogloss`, with the config file if there is one.
    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_isogloss"));
        if self.path("isogloss.toml").exists() {
            command.args(["--config", "isogloss.toml"]);
        }
        command.args(args).current_dir(self.0.path()).env_clear();
        command.stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    /// The output of a command that must succeed.
    pub(crate) async fn run(&self, args: &[&str]) -> String {
        let Output {
            status,
            stdout,
            stderr,
        } = soon(self.command(args).output()).await.unwrap();
        assert!(
            status.success(),
            "{args:?}: {}",
            String::from_utf8_lossy(&stderr)
        );
        String::from_utf8(stdout).unwrap().trim_end().into()
    }

    /// The error of a command that must fail.
    pub(crate) async fn fail(&self, args: &[&str]) -> String {
        let Output { status, stderr, .. } = soon(self.command(args).output()).await.unwrap();
        assert!(matches!(status.code(), Some(1 | 2)), "{args:?}: {status}");
        String::from_utf8(stderr).unwrap().trim_end().into()
    }

    pub(crate) async fn start(&self) -> Gateway {
        self.spawn(&mut self.command(&["serve", "--listen", "127.0.0.1:0"]))
            .await
    }

    /// Starts from a shell that has run `prelude`, such as a `ulimit`.
    pub(crate) async fn start_after(&self, prelude: &str) -> Gateway {
        let script =
            format!(r#"{prelude} && exec "$0" --config isogloss.toml --listen 127.0.0.1:0"#);
        let mut shell = Command::new("sh");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_isogloss")]);
        self.spawn(shell.current_dir(self.0.path()).kill_on_drop(true))
            .await
    }

    pub(crate) async fn spawn(&self, command: &mut Command) -> Gateway {
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (sink, output) = watch::channel(String::new());
        tokio::spawn(collect(child.stdout.take().unwrap(), sink.clone()));
        tokio::spawn(collect(child.stderr.take().unwrap(), sink));
        let address = ([127, 0, 0, 1], 0).into();
        let mut gateway = Gateway {
            address,
            home: self.clone(),
            child,
            output,
        };
        gateway.address = gateway.printed_address("isogloss listening on http").await;
        gateway
    }
}

impl Gateway {
    /// Starts with a config file of [`API_KEY`] and then `config`.
    pub(crate) async fn start(config: &str) -> Self {
        Home::new(config).start().await
    }

    /// Does `kill -9`, and starts again on the same port and data.
    pub(crate) async fn crash_and_restart(&mut self) {
        self.child.kill().await.unwrap();
        let mut command = self
            .home
            .command(&["serve", "--listen", &self.address.to_string()]);
        *self = self.home.spawn(&mut command).await;
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id().unwrap()
    }

    /// Sends a signal, such as `TERM`.
    pub(crate) async fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.pid());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .await
                .unwrap()
                .success()
        );
    }

    /// Sends SIGHUP, and waits until it has been acted on, for good or ill.
    pub(crate) async fn reload(&self) {
        let reloads = |output: &String| output.matches("reloaded").count();
        let before = reloads(&self.output());
        self.signal("HUP").await;
        soon(
            self.output
                .clone()
                .wait_for(|output| reloads(output) > before),
        )
        .await
        .unwrap();
    }

    pub(crate) async fn exited(&mut self) -> ExitStatus {
        soon(self.child.wait()).await.unwrap()
    }

    /// All that it has printed and logged.
    pub(crate) fn output(&self) -> String {
        self.output.borrow().clone()
    }

    /// Waits for a line of output that holds `text`.
    pub(crate) async fn printed(&self, text: &str) -> String {
        let mut output = self.output.clone();
        let found = tokio::time::timeout(PATIENCE, output.wait_for(|all| all.contains(text)));
        drop(found.await);
        let output = self.output();
        let line = output.lines().find(|line| line.contains(text));
        line.unwrap_or_else(|| panic!("no `{text}` in:\n{output}"))
            .into()
    }

    /// The address that ends the line of output that holds `text`.
    pub(crate) async fn printed_address(&self, text: &str) -> SocketAddr {
        self.printed(text)
            .await
            .rsplit('/')
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Runs a command against this gateway, such as `token` or `publish`.
    pub(crate) async fn run(&self, args: &[&str]) -> String {
        self.home
            .run(&[&["--listen", &self.address.to_string()], args].concat())
            .await
    }

    pub(crate) async fn request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Reply {
        request(self.address, method, path, headers, body).await
    }

    /// `GET /_isogloss/<route>`, with the API key.
    pub(crate) async fn get(&self, route: &str) -> Reply {
        self.control("GET", route, &[], "").await
    }

    /// `POST /_isogloss/<route>`, with the API key.
    pub(crate) async fn post(&self, route: &str, body: Value) -> Reply {
        self.control(
            "POST",
            route,
            &[("content-type", "application/json")],
            body.to_string(),
        )
        .await
    }

    pub(crate) async fn control(
        &self,
        method: &str,
        route: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Reply {
        let key = format!("Bearer {API_KEY}");
        let headers = [headers, &[("authorization", &key)]].concat();
        self.request(method, &format!("/_isogloss/{route}"), &headers, body)
            .await
    }

    /// Publishes an event or an array of them, which must succeed.
    pub(crate) async fn publish(&self, events: Value) {
        let reply = self.post("publish", events).await;
        assert_eq!(reply.status, 200, "{}", reply.text());
    }

    /// Waits until a dialect's figure in `GET stats`, such as `subscriptions`, is `value`.
    pub(crate) async fn wait_for_stat(&self, dialect: &str, figure: &str, value: u64) {
        until(async || self.get("stats").await.json()["dialects"][dialect][figure] == value).await;
    }

    /// The value of one series, named without `isogloss_`.
    pub(crate) async fn metric(&self, series: &str) -> u64 {
        let (text, start) = (
            self.get("metrics").await.text(),
            format!("isogloss_{series} "),
        );
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        value.expect(&text).parse().unwrap()
    }

    /// Opens a WebSocket, or gives the status of the refusal.
    pub(crate) async fn connect(
        &self,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Result<Socket, u16> {
        connect(self.address, path, headers).await
    }
}

impl Reply {
    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }
}

impl Socket {
    pub(crate) async fn send(&mut self, message: Value) {
        self.0
            .send(Message::text(message.to_string()))
            .await
            .unwrap();
    }

    /// The next message that is no ping or pong, or `None` if the connection broke.
    pub(crate) async fn next(&mut self) -> Option<Message> {
        soon(async {
            loop {
                match self.0.next().await?.ok()? {
                    Message::Ping(_) | Message::Pong(_) => {}
                    message => return Some(message),
                }
            }
        })
        .await
    }

    pub(crate) async fn text(&mut self) -> String {
        match self.next().await {
            Some(Message::Text(text)) => text.to_string(),
            other => panic!("expected text, got {other:?}"),
        }
    }

    pub(crate) async fn json(&mut self) -> Value {
        serde_json::from_str(&self.text().await).unwrap()
    }

    /// Reads to the end, and gives the close code: 1005 if it had none, 1006 with no close frame.
    pub(crate) async fn closed(&mut self) -> u16 {
        loop {
            match self.next().await {
                Some(Message::Close(frame)) => {
                    return frame.map_or(1005, |frame| frame.code.into());
                }
                None => return 1006,
                Some(_) => {}
            }
        }
    }
}

const PATIENCE: Duration = Duration::from_secs(90);

/// Fails the test if `future` hangs.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future)
        .await
        .expect("timed out")
}

/// Polls until `condition` holds.
pub(crate) async fn until(mut condition: impl AsyncFnMut() -> bool) {
    soon(async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await
}

pub(crate) async fn request(
    address: SocketAddr,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: impl Into<Bytes>,
) -> Reply {
    let request = http::Request::builder().method(method).uri(path);
    let mut request = request
        .header("host", address.to_string())
        .body(Body::from(body.into()))
        .unwrap();
    set_headers(request.headers_mut(), headers);
    soon(async {
        let tcp = TokioIo::new(TcpStream::connect(address).await.unwrap());
        let (mut sender, connection) = hyper::client::conn::http1::handshake(tcp).await.unwrap();
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await.unwrap().into_parts();
        let body = Body::new(body).read(usize::MAX).await.unwrap();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body,
        }
    })
    .await
}

pub(crate) async fn connect(
    address: SocketAddr,
    path: &str,
    headers: &[(&str, &str)],
) -> Result<Socket, u16> {
    let mut request = format!("ws://{address}{path}")
        .into_client_request()
        .unwrap();
    set_headers(request.headers_mut(), headers);
    let tcp = soon(TcpStream::connect(address)).await.unwrap();
    let config = tungstenite::protocol::WebSocketConfig::default().read_buffer_size(4096);
    match soon(tokio_tungstenite::client_async_with_config(
        request,
        tcp,
        Some(config),
    ))
    .await
    {
        Ok((stream, _)) => Ok(Socket(stream)),
        Err(tungstenite::Error::Http(response)) => Err(response.status().as_u16()),
        Err(error) => panic!("the handshake broke: {error}"),
    }
}

/// Connects to `localhost`, as which the server must have the certificate `trusted`.
pub(crate) async fn connect_tls(
    address: SocketAddr,
    trusted: &rcgen::Certificate,
) -> std::io::Result<TlsStream<TcpStream>> {
    let mut roots = RootCertStore::empty();
    roots.add(trusted.der().clone()).unwrap();
    #[allow(deprecated, reason = "the provider that the gateway has")]
    let client =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let client = client
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let connector = TlsConnector::from(Arc::new(client.with_no_client_auth()));
    let tcp = TcpStream::connect(address).await?;
    soon(connector.connect("localhost".try_into().unwrap(), tcp)).await
}

fn set_headers(map: &mut HeaderMap, headers: &[(&str, &str)]) {
    for (name, value) in headers {
        map.insert(
            name.parse::<http::HeaderName>().unwrap(),
            value.parse().unwrap(),
        );
    }
}

async fn collect(pipe: impl AsyncRead + Unpin, sink: watch::Sender<String>) {
    let mut lines = BufReader::new(pipe).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        sink.send_modify(|all| *all += &format!("{line}\n"));
    }
}
