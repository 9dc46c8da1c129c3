//! Starts the daemon's binary on free ports, and speaks HTTP and Mosaic to it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use futures_util::StreamExt;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

pub(crate) const PASSWORD: &str = "the-test-password";

/// Killed when this is dropped.
pub(crate) struct Daemon {
    pub(crate) address: SocketAddr,
    pub(crate) peer_address: SocketAddr,
    child: Child,
    password: Option<&'static str>,
    options: &'static [&'static str],
    home: Option<TempDir>,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

pub(crate) struct Socket(pub(crate) WebSocketStream<TcpStream>);

impl Daemon {
    pub(crate) async fn start() -> Self {
        Self::start_with(Some(PASSWORD), &[]).await
    }

    pub(crate) async fn start_with(
        password: Option<&'static str>,
        options: &'static [&'static str],
    ) -> Self {
        let home = tempfile::tempdir().unwrap();
        std::fs::create_dir(home.path().join("web")).unwrap();
        Self::spawn(home, password, options).await
    }

    /// Does `kill -9` unless it has ended, and starts again on the same data.
    pub(crate) async fn crash_and_restart(&mut self) {
        drop(self.child.kill().await);
        *self = Self::spawn(self.home.take().unwrap(), self.password, self.options).await;
    }

    /// Does `kill -9`, and starts again with all of its directories somewhere else.
    pub(crate) async fn crash_and_move_house(&mut self) {
        self.child.kill().await.unwrap();
        let home = tempfile::tempdir().unwrap();
        for name in ["data", "downloads", "web"] {
            std::fs::rename(self.path(name), home.path().join(name)).unwrap();
        }
        *self = Self::spawn(home, self.password, self.options).await;
    }

    pub(crate) async fn terminate(&mut self) -> ExitStatus {
        let kill = format!("kill {}", self.child.id().unwrap());
        Command::new("sh")
            .args(["-c", &kill])
            .status()
            .await
            .unwrap();
        soon(self.child.wait()).await.unwrap()
    }

    /// What Linux tells of the process.
    #[cfg(target_os = "linux")]
    pub(crate) fn process(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.child.id().unwrap()).into()
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.home
            .as_ref()
            .unwrap()
            .path()
            .canonicalize()
            .unwrap()
            .join(name)
    }

    pub(crate) async fn request(&self, line: &str, header: &str, body: &[u8]) -> Reply {
        let (host, length) = (self.address, body.len());
        let head = format!(
            "{line} HTTP/1.0\r\nHost: {host}\r\nOrigin: http://{host}\r\n{header}\r\nContent-Length: {length}\r\n\r\n"
        );
        let mut tcp = TcpStream::connect(host).await.unwrap();
        tcp.write_all(&[head.as_bytes(), body].concat())
            .await
            .unwrap();
        let mut whole = Vec::new();
        soon(tcp.read_to_end(&mut whole)).await.unwrap();
        let body = whole.split_off(
            whole
                .windows(4)
                .position(|four| four == b"\r\n\r\n")
                .unwrap()
                + 4,
        );
        let head = String::from_utf8(whole).unwrap();
        Reply {
            status: head[9..12].parse().unwrap(),
            head,
            body,
        }
    }

    /// Gives a `Cookie` header.
    pub(crate) async fn login(&self, password: &str) -> Option<String> {
        let body = json!({"username": "admin", "password": password}).to_string();
        let head = self
            .request("POST /api/login", "Accept: */*", body.as_bytes())
            .await
            .head;
        Some(format!(
            "Cookie: {}",
            head.split_once("set-cookie: ")?.1.split_once(';')?.0
        ))
    }

    /// A Mosaic socket whose inspector shows all of this torrent.
    pub(crate) async fn inspect(&self, id: &str) -> Socket {
        let cookie = self.login(PASSWORD).await.unwrap();
        let focus =
            json!({"id": id.to_lowercase(), "tabs": ["files", "peers", "trackers"]}).to_string();
        assert_eq!(
            self.request("POST /api/inspector/focus", &cookie, focus.as_bytes())
                .await
                .status,
            200
        );
        self.connect("/api/ws", cookie.strip_prefix("Cookie: "))
            .await
            .unwrap()
    }

    pub(crate) async fn connect(&self, path: &str, cookie: Option<&str>) -> Option<Socket> {
        let mut request = format!("ws://{}{path}", self.address)
            .into_client_request()
            .unwrap();
        if let Some(cookie) = cookie {
            request
                .headers_mut()
                .insert("cookie", cookie.parse().unwrap());
        }
        let tcp = TcpStream::connect(self.address).await.unwrap();
        Some(Socket(
            soon(tokio_tungstenite::client_async(request, tcp))
                .await
                .ok()?
                .0,
        ))
    }

    pub(crate) async fn spawn(
        home: TempDir,
        password: Option<&'static str>,
        options: &'static [&'static str],
    ) -> Self {
        Self::spawn_as(command(home.path()), home, password, options).await
    }

    pub(crate) async fn spawn_as(
        mut command: Command,
        home: TempDir,
        password: Option<&'static str>,
        options: &'static [&'static str],
    ) -> Self {
        let mut child = command
            .args(options)
            .args([
                "--data-dir",
                "data",
                "--download-dir",
                "downloads",
                "--web-root",
                "web",
            ])
            .envs(password.map(|password| ("ISOGLOSS_PASSWORD", password)))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut address_after = async |label: &str| loop {
            let line = soon(lines.next_line())
                .await
                .unwrap()
                .expect("the daemon starts");
            if let Some((_, address)) = line.split_once(label) {
                break address.trim().parse().unwrap();
            }
        };
        let (address, peer_address) =
            (address_after("http://").await, address_after("peers").await);
        Self {
            address,
            peer_address,
            child,
            password,
            options,
            home: Some(home),
        }
    }
}

impl Reply {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

impl Socket {
    pub(crate) async fn text(&mut self) -> String {
        soon(async {
            loop {
                match self.0.next().await {
                    Some(Ok(Message::Text(text))) => return text.to_string(),
                    Some(Ok(Message::Ping(_))) => {}
                    other => panic!("expected text, got {other:?}"),
                }
            }
        })
        .await
    }

    /// The first payload of a Mosaic frame of this type that is wanted.
    pub(crate) async fn tick(&mut self, kind: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
        soon(async {
            loop {
                let mut frame: Value = serde_json::from_str(&self.text().await).unwrap();
                if frame["type"] == kind && is_wanted(&frame["payload"]) {
                    return frame["payload"].take();
                }
            }
        })
        .await
    }
}

/// The binary, offline and on free ports of loopback.
pub(crate) fn command(home: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_isogloss-torrentd"));
    command
        .arg("--offline")
        .args(["--listen", "127.0.0.1:0", "--peer-listen", "127.0.0.1:0"])
        .current_dir(home)
        .env_remove("ISOGLOSS_PASSWORD")
        .env("RUST_BACKTRACE", "1")
        .kill_on_drop(true);
    command
}

/// Fails the test if `future` hangs.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .expect("timed out")
}
