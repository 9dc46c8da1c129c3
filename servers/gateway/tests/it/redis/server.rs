//! Starts `redis-server` on a free port, and talks to it.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};

use crate::support::{Home, soon, until};

/// A running Redis, which is killed when this is dropped.
pub(super) struct Redis {
    pub(super) port: u16,
    pub(super) home: Home,
    child: Child,
}

/// A backend's connection.
pub(super) struct Backend(BufReader<TcpStream>);

pub(super) async fn free_port() -> u16 {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    socket.local_addr().unwrap().port()
}

impl Redis {
    pub(super) async fn start(settings: &str) -> Self {
        Self::start_at(Home::empty(), free_port().await, settings).await
    }

    pub(super) async fn start_at(home: Home, port: u16, settings: &str) -> Self {
        home.write(
            "redis.conf",
            format!("bind 127.0.0.1\nport {port}\n{settings}"),
        );
        let mut command = Command::new("redis-server");
        command
            .arg(home.path("redis.conf"))
            .current_dir(home.path(""));
        if settings.contains("sentinel monitor") {
            command.arg("--sentinel");
        }
        let child = command
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        until(async || TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
        Self { port, home, child }
    }

    pub(super) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(super) async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    /// Sends a signal, such as `STOP`.
    pub(super) async fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.child.id().unwrap());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .await
                .unwrap()
                .success()
        );
    }

    pub(super) async fn backend(&self) -> Backend {
        let tcp = TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        Backend(BufReader::new(tcp))
    }
}

impl Backend {
    /// The first line of the answer.
    pub(super) async fn call(&mut self, words: &[impl AsRef<[u8]>]) -> String {
        let mut command = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().map(AsRef::as_ref) {
            command.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        self.0.write_all(&command).await.unwrap();
        let mut line = String::new();
        soon(self.0.read_line(&mut line)).await.unwrap();
        line.trim_end().into()
    }

    /// Gives the number of listeners.
    pub(super) async fn publish(&mut self, channel: &str, message: impl AsRef<[u8]>) -> u32 {
        let answer = self
            .call(&[b"PUBLISH", channel.as_bytes(), message.as_ref()])
            .await;
        answer[1..].parse().expect(&answer)
    }
}
