//! Mercure's cases, run against the gateway.

use std::io;
use std::net::SocketAddr;

use isogloss_conformance::{Dialect, Status, Target, cases};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

use super::{assert_conforms, configured, suite};
use crate::support::{Gateway, Home};

const SECRET: &str = "mercure-secret-for-the-conformance-run";

async fn start(more: &str) -> Gateway {
    Gateway::start(&format!("[mercure]\nsecret = '{SECRET}'\n{more}")).await
}

#[tokio::test]
async fn with_only_a_secret() {
    let gateway = start("").await;
    let report = configured(Dialect::Mercure, "ws", &gateway).run().await;
    assert_conforms(
        &report,
        &["`mercure.allowed_origin`", "`mercure.history_size`"],
    );
    assert!(report.passed() >= 35, "{report}");
}

#[tokio::test]
async fn with_every_option() {
    let gateway =
        start("anonymous = true\nhistory_size = 50\norigins = ['*', 'https://app.example']").await;
    let suite = configured(Dialect::Mercure, "http", &gateway).slow(true);
    // No option bears on the flood, which takes longer than all the rest.
    let cases = cases(Dialect::Mercure).filter(|it| !it.matches("slow_reader"));
    let report = cases
        .fold(suite, |suite, it| suite.only(it.name()))
        .run()
        .await;
    assert!(report.is_success() && report.skipped() == 0, "{report}");
}

#[tokio::test]
async fn as_anyones_hub() {
    let (gateway, home) = (
        start("origins = ['https://app.example']").await,
        Home::empty(),
    );
    let description =
        format!("mercure = {{ secret = '{SECRET}', allowed_origin = 'https://app.example' }}");
    home.write("target.toml", description);
    let target = Target::from_file(home.path("target.toml")).unwrap();
    let suite = suite(
        Dialect::Mercure,
        &format!("http://{}", gateway.address),
        target,
    );
    let groups = ["mercure.token", "mercure.origin", "mercure.resume"];
    let report = groups
        .into_iter()
        .fold(suite, |suite, it| suite.only(it))
        .run()
        .await;
    assert_conforms(&report, &["`mercure.anonymous`", "`mercure.history_size`"]);
    assert!(report.passed() >= 35, "{report}");
}

#[tokio::test]
async fn a_failure_shows_no_token() {
    let gateway = start("").await;
    let target =
        Target::from_toml("mercure.secret = 'not-the-secret-of-this-gateway-at-all'").unwrap();
    let suite = suite(
        Dialect::Mercure,
        &format!("http://{}", gateway.address),
        target,
    );
    let report = suite.only("mercure.token.in_").run().await;
    assert_eq!(report.failed(), 3, "{report}");
    let shown = report.to_string();
    assert!(
        shown.contains("<secret>") && !shown.contains("eyJ"),
        "{shown}"
    );
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    Drop,
    Duplicate,
    Reorder,
}

#[tokio::test]
async fn planted_faults_are_caught() {
    let gateway = start("").await;
    let target = Target::from_gateway_config(gateway.home.path("isogloss.toml")).unwrap();
    for fault in [Fault::None, Fault::Drop, Fault::Duplicate, Fault::Reorder] {
        // The second proxy spares live updates, so it is the replay that must fail.
        for (case, only_replays) in [
            ("mercure.delivery.order", false),
            ("mercure.resume.by_header", true),
        ] {
            let url = format!(
                "http://{}",
                proxy(gateway.address, fault, only_replays).await
            );
            let report = suite(Dialect::Mercure, &url, target.clone())
                .only(case)
                .run()
                .await;
            match report.outcomes()[0].status() {
                Status::Failed { expected, .. } if fault != Fault::None => {
                    assert!(expected.starts_with("an event with the data"), "{report}");
                }
                status => assert!(
                    fault == Fault::None && matches!(status, Status::Passed),
                    "{fault:?}\n{report}"
                ),
            }
        }
    }
}

/// Spoils the first update of each event stream, and passes all else on untouched.
async fn proxy(server: SocketAddr, fault: Fault, only_replays: bool) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let (mut from_client, to_client) = client.into_split();
            let (from_server, mut to_server) =
                TcpStream::connect(server).await.unwrap().into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
            tokio::spawn(spoil(
                BufReader::new(from_server),
                to_client,
                fault,
                only_replays,
            ));
        }
    });
    address
}

async fn spoil(
    mut server: BufReader<OwnedReadHalf>,
    mut client: OwnedWriteHalf,
    fault: Fault,
    only_replays: bool,
) -> io::Result<()> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && server.read_line(&mut head).await? > 0 {}
    let has = |text| head.to_ascii_lowercase().contains(text);
    if !has("text/event-stream") || only_replays && !has("\nlast-event-id:") {
        client.write_all(head.as_bytes()).await?;
        return tokio::io::copy(&mut server, &mut client).await.map(drop);
    }
    // It is passed on without chunks, as a body that ends with the connection.
    let is_chunked = has("transfer-encoding: chunked");
    let lines = head
        .split_inclusive('\n')
        .filter(|it| !it.contains("chunked"));
    client
        .write_all(String::from_iter(lines).as_bytes())
        .await?;
    let (mut text, mut updates, mut held) = (String::new(), 0, String::new());
    while read_more(&mut server, is_chunked, &mut text).await? > 0 {
        while let Some(end) = text.find("\n\n") {
            let block = String::from_iter(text.drain(..end + 2));
            let is_update = block.contains("data:");
            updates += usize::from(is_update);
            let sent = match (fault, is_update.then_some(updates)) {
                (Fault::Drop, Some(1)) => continue,
                (Fault::Duplicate, Some(1)) => block.repeat(2),
                (Fault::Reorder, Some(1)) => {
                    held = block;
                    continue;
                }
                (Fault::Reorder, Some(2)) => block + &held,
                _ => block,
            };
            client.write_all(sent.as_bytes()).await?;
        }
    }
    Ok(())
}

async fn read_more(
    server: &mut BufReader<OwnedReadHalf>,
    is_chunked: bool,
    text: &mut String,
) -> io::Result<usize> {
    if !is_chunked {
        return server.read_line(text).await;
    }
    let mut size = String::new();
    server.read_line(&mut size).await?;
    let size = u64::from_str_radix(size.trim(), 16).map_err(io::Error::other)?;
    let count = server.take(size).read_to_string(text).await?;
    server.read_exact(&mut [0; 2]).await?;
    Ok(count)
}
