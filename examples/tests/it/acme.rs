//! A stranger's plug-in gets all that the gateway has.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStdout, Command};
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::Message;

use crate::programs::{Socket, next_text};

const EVENT: &str = r#"{"topic":"news","id":"a","data":[1]}"#;

struct Acme {
    home: TempDir,
    address: String,
    child: Child,
}

fn command(home: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_acme"));
    command.args(args).current_dir(home).kill_on_drop(true);
    command
        .env("ACME_CONFIG", "acme.toml")
        .env("ACME_API_KEY", "key");
    command
}

fn home(config: &str) -> TempDir {
    let home = tempfile::tempdir().unwrap();
    std::fs::write(home.path().join("acme.toml"), config).unwrap();
    home
}

fn spawn(mut command: Command) -> (Child, Lines<BufReader<ChildStdout>>) {
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    (child, lines)
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(Duration::from_secs(60), future).await;
    outcome.expect("timed out")
}

async fn close_code(socket: &mut Socket) -> u16 {
    match soon(socket.next()).await {
        Some(Ok(Message::Close(Some(frame)))) => frame.code.into(),
        other => panic!("expected a close, got {other:?}"),
    }
}

impl Acme {
    async fn start() -> Self {
        let home = home("drain.spread = 0\n[cozy]\n[lines]");
        let (child, mut lines) = spawn(command(home.path(), &["--listen", "127.0.0.1:0"]));
        let line = soon(lines.next_line()).await.unwrap().unwrap();
        let address = line
            .strip_prefix("acme listening on http://")
            .unwrap()
            .into();
        Self {
            home,
            address,
            child,
        }
    }

    fn command(&self, args: &[&str]) -> Command {
        command(
            self.home.path(),
            &[args, &["--listen", &self.address]].concat(),
        )
    }

    async fn run(&self, args: &[&str]) -> String {
        let output = soon(self.command(args).output()).await.unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim_end().into()
    }

    async fn control(&self, method: &str, route: &str, body: &str) -> String {
        let mut tcp = TcpStream::connect(&self.address).await.unwrap();
        let length = body.len();
        let request = format!(
            "{method} /_isogloss/{route} HTTP/1.0\r\nAuthorization: Bearer key\r\nContent-Length: {length}\r\n\r\n{body}"
        );
        tcp.write_all(request.as_bytes()).await.unwrap();
        let mut answer = String::new();
        soon(tcp.read_to_string(&mut answer)).await.unwrap();
        assert!(answer.starts_with("HTTP/1.0 200"), "{answer}");
        answer
    }

    async fn subscriber(&self, user: &str) -> Socket {
        let token = self
            .run(&["token", "lines", "--user", user, "--scope", "news"])
            .await;
        let (mut socket, _) = connect_async(format!("ws://{}/lines", self.address))
            .await
            .unwrap();
        for line in [&format!("AUTH {token}"), "SUB news"] {
            socket.send(line.into()).await.unwrap();
            assert_eq!(next_text(&mut socket).await, "OK");
        }
        socket
    }
}

#[test]
fn the_program_is_under_forty_lines() {
    assert!(include_str!("../../src/bin/acme.rs").lines().count() < 40);
}

#[tokio::test]
async fn errors_in_its_table_name_the_line() {
    for (config, expected) in [
        (
            "[cozy]\n\n[lines]\nsecrit = 'x'",
            "line 4: `lines.secrit`: no such key; expected `secret`",
        ),
        (
            "[lines]\nsecret = 7",
            "line 2: `lines.secret`: expected a string",
        ),
        ("[mosaic]", "line 1: `mosaic`: no such key"),
    ] {
        let home = home(config);
        let output = soon(command(home.path(), &["check-config"]).output())
            .await
            .unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && error.contains(expected),
            "{error}"
        );
    }
}

#[tokio::test]
async fn watch_shows_what_publish_sends() {
    let acme = Acme::start().await;
    let watch = acme.command(&["watch", "lines", "news", "--scope", "news", "-n", "3"]);
    let (mut watcher, mut lines) = spawn(watch);
    let mut next = async || soon(lines.next_line()).await.unwrap().unwrap();
    assert_eq!([next().await, next().await], ["OK", "OK"]);
    assert_eq!(acme.run(&["publish", EVENT]).await, r#"{"published":1}"#);
    assert_eq!(next().await, "MSG news [1]");
    assert!(soon(watcher.wait()).await.unwrap().success());
}

#[tokio::test]
async fn it_is_counted_previewed_revoked_and_drained() {
    let mut acme = Acme::start().await;
    let (mut alice, mut bob) = (acme.subscriber("alice").await, acme.subscriber("bob").await);

    let metrics = acme.control("GET", "metrics", "").await;
    assert!(
        metrics.contains(r#"isogloss_connections{dialect="lines"} 2"#),
        "{metrics}"
    );
    let preview = acme.control("POST", "preview", EVENT).await;
    assert!(
        preview.contains(r#"{"dialect":"lines","text":"MSG news [1]"}"#),
        "{preview}"
    );
    assert!(preview.contains(r#""dialect":"cozy""#), "{preview}");

    acme.control("POST", "revoke", r#"{"user":"alice"}"#).await;
    assert_eq!(close_code(&mut alice).await, 1008);
    acme.control("POST", "publish", EVENT).await;
    assert_eq!(next_text(&mut bob).await, "MSG news [1]");

    let terminate = format!("kill {}", acme.child.id().unwrap());
    assert!(
        Command::new("sh")
            .args(["-c", &terminate])
            .status()
            .await
            .unwrap()
            .success()
    );
    assert_eq!(close_code(&mut bob).await, 1001);
    drop((alice, bob));
    assert!(soon(acme.child.wait()).await.unwrap().success());
}
