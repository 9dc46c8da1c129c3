//! The Mercure hub, with raw sockets, the npm package `eventsource` and Chromium.

use std::net::SocketAddr;
use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStdout, Command};

use crate::proxy::nginx;
use crate::support::{Gateway, Home, Reply, connect_tls, request, soon};

const HUB: &str = "/.well-known/mercure";
const OPEN: &str = "[mercure]\nanonymous = true\norigins = ['loopback']\n";

/// An event stream on a bare socket.
pub(crate) struct Stream {
    head: String,
    lines: Lines<BufReader<TcpStream>>,
}

/// A real client's process, which prints what happens to it.
struct Client(
    Lines<BufReader<ChildStdout>>,
    #[expect(dead_code, reason = "killed when dropped")] Child,
);

impl Stream {
    pub(crate) async fn open(address: SocketAddr, query: &str, headers: &str) -> Self {
        let mut tcp = TcpStream::connect(address).await.unwrap();
        let request = format!("GET {HUB}?{query} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n");
        tcp.write_all(request.as_bytes()).await.unwrap();
        let lines = BufReader::new(tcp).lines();
        let mut stream = Self {
            head: String::new(),
            lines,
        };
        while let line = stream.line().await
            && !line.is_empty()
        {
            stream.head += &format!("{line}\n");
        }
        stream
    }

    async fn line(&mut self) -> String {
        soon(self.lines.next_line())
            .await
            .unwrap()
            .expect("the stream ended")
    }

    /// The value of the next field of this name.
    pub(crate) async fn next(&mut self, field: &str) -> String {
        loop {
            if let Some(value) = self.line().await.strip_prefix(&format!("{field}: ")) {
                return value.into();
            }
        }
    }
}

impl Client {
    fn start(
        [program, script]: [&str; 2],
        address: SocketAddr,
        query: &str,
        more: &[&str],
    ) -> Self {
        let mut child = Command::new(program)
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"))
            .args([script, &address.to_string(), &format!("{HUB}?{query}")])
            .args(more)
            .env("no_proxy", "127.0.0.1")
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        Self(BufReader::new(child.stdout.take().unwrap()).lines(), child)
    }

    async fn report(&mut self) -> Value {
        let line = soon(self.0.next_line()).await.unwrap();
        serde_json::from_str(&line.expect("the client failed")).unwrap()
    }

    async fn expect(&mut self, what: &str) {
        assert_eq!(self.report().await, json!([what]));
    }

    /// The next report that is not of a reconnect.
    async fn event(&mut self) -> Value {
        loop {
            let report = self.report().await;
            if report != json!(["open"]) && report != json!(["cut"]) {
                return report;
            }
        }
    }
}

const NODE: [&str; 2] = ["node", "with-eventsource.mjs"];
const CHROMIUM: [&str; 2] = ["python3", "with_chromium.py"];

async fn post_as(gateway: &Gateway, token: &str, form: &str) -> Reply {
    let bearer = format!("Bearer {token}");
    gateway
        .request("POST", HUB, &[("authorization", &bearer)], form.to_owned())
        .await
}

/// Gives the update's id.
pub(crate) async fn post(gateway: &Gateway, form: &str) -> String {
    let reply = post_as(gateway, &gateway.run(&["token", "mercure"]).await, form).await;
    assert_eq!(reply.status, 200, "{}", reply.text());
    reply.text()
}

#[tokio::test]
async fn only_with_no_config_file_is_the_hub_open_to_anyone_and_to_loopback_pages() {
    let from = |origin| format!("Origin: {origin}\r\n");
    let first_start = Home::empty().start().await;
    first_start
        .printed(&format!("http://{}{HUB}", first_start.address))
        .await;
    let mut stream = Stream::open(
        first_start.address,
        "topic=news",
        &from("http://localhost:5173"),
    )
    .await;
    assert!(
        stream
            .head
            .contains("access-control-allow-origin: http://localhost:5173\n")
    );
    first_start
        .run(&["publish", "--topic", "news", "--data", "\"private\""])
        .await;
    post(&first_start, "topic=news&data=public").await;
    assert_eq!(stream.next("data").await, "public");
    let foreign = Stream::open(
        first_start.address,
        "topic=news",
        &from("https://other.example"),
    )
    .await;
    assert!(!foreign.head.contains("access-control"));

    let configured = Gateway::start("[mercure]").await;
    let refused = Stream::open(
        configured.address,
        "topic=news",
        &from("http://localhost:5173"),
    )
    .await;
    assert!(refused.head.starts_with("HTTP/1.1 401") && !refused.head.contains("access-control"));
}

#[tokio::test]
async fn the_table_s_settings_and_the_token_s_flags_take_effect() {
    let table = "tenant = 'shop'\nhistory_size = 1\nupdate_size = 100\nshare = true";
    let gateway = Gateway::start(&format!("cozy.hosts = {{ '*' = 'shop' }}\n{OPEN}{table}")).await;
    let token = gateway
        .run(&["token", "mercure", "--subscribe", "b", "--publish", "a"])
        .await;
    assert_eq!(post_as(&gateway, &token, "topic=b").await.status, 403);
    assert_eq!(
        post_as(&gateway, &token, &format!("topic=a&data={:100}", 0))
            .await
            .status,
        413
    );
    let mut cozy = crate::streams::subscribe(
        gateway.connect("/realtime/", &[]).await.unwrap(),
        &gateway.run(&["token", "cozy"]).await,
    )
    .await
    .unwrap();
    post(
        &gateway,
        &format!(r#"topic={}&data={{"n":1}}"#, crate::streams::TOPIC),
    )
    .await;
    assert_eq!(cozy.json().await["payload"]["doc"]["n"], 1);

    let event = |topic, data| json!({"tenant": "shop", "topic": topic, "data": data});
    gateway
        .publish(json!([event("b", "old"), event("b", "kept")]))
        .await;
    let query = format!("topic=*&lastEventID=earliest&authorization={token}");
    let mut stream = Stream::open(gateway.address, &query, "").await;
    gateway
        .publish(json!([event("a", "not granted"), event("b", "live")]))
        .await;
    assert_eq!(
        [stream.next("data").await, stream.next("data").await],
        ["kept", "live"]
    );
    assert!(!gateway.output().contains(&token));

    for (line, key) in [
        ("origins = ['app.example']", "mercure.origins"),
        ("tenant = ''", "mercure.tenant"),
    ] {
        let error = Home::new(&format!("[mercure]\n{line}"))
            .fail(&["check-config"])
            .await;
        assert!(error.contains(key), "{error}");
    }
}

#[tokio::test]
async fn anonymous_streams_can_be_disconnected_without_the_others() {
    let gateway = Gateway::start(OPEN).await;
    let token = gateway.run(&["token", "mercure"]).await;
    let _known = Stream::open(
        gateway.address,
        &format!("topic=a&authorization={token}"),
        "",
    )
    .await;
    let mut anonymous = Stream::open(gateway.address, "topic=a", "").await;
    let disconnect = async |body| gateway.post("disconnect", body).await;
    for body in [json!({}), json!({"anonymous": true, "user": "demo"})] {
        assert_eq!(disconnect(body).await.status, 400);
    }
    for (tenant, count) in [("other", 0), ("default", 1)] {
        let reply = disconnect(json!({"tenant": tenant, "anonymous": true})).await;
        assert_eq!(reply.json()["disconnected"], count);
    }
    while soon(anonymous.lines.next_line()).await.unwrap().is_some() {}
}

#[tokio::test]
async fn watch_prints_an_update() {
    let gateway = Gateway::start("[mercure]").await;
    let address = gateway.address.to_string();
    let watch = [
        "--listen",
        &address,
        "watch",
        "mercure",
        "/books/{id}",
        "-n",
        "1",
    ];
    let publish = async {
        gateway.wait_for_stat("mercure", "subscriptions", 1).await;
        post(&gateway, "topic=/books/1&id=7&data=a%0Ab&private").await;
    };
    let (printed, ()) = tokio::join!(gateway.home.run(&watch), publish);
    assert_eq!(printed, "id: 7\ndata: a\ndata: b");
}

#[tokio::test]
#[ignore = "needs Node and the npm package eventsource"]
async fn the_npm_package_misses_nothing() {
    misses_nothing(NODE).await;
}

#[tokio::test]
#[ignore = "needs Chromium, and Playwright for Python"]
async fn chromium_misses_nothing() {
    misses_nothing(CHROMIUM).await;
}

async fn misses_nothing(program: [&str; 2]) {
    let mut gateway = Gateway::start(&format!("{OPEN}connections = 1")).await;
    let token = gateway.run(&["token", "mercure", "--user", "alice"]).await;
    let query = format!("topic=/books/%7Bid%7D&authorization={token}");

    // A full node puts the client off, and does not stop it.
    let occupant = Stream::open(gateway.address, "topic=x", "").await;
    let mut client = Client::start(program, gateway.address, &query, &[]);
    client.expect("open").await;
    client.expect("cut").await;
    drop(occupant);
    crate::support::until(async || {
        gateway.get("connections?user=alice").await.json()["connections"][0]["subscriptions"] == 1
    })
    .await;

    let forged =
        "topic=/books/1&private&id=caf%C3%A9&retry=500&data=+a%0D%0Did:+x%0D%0Aevent:+sale%0A";
    post(&gateway, forged).await;
    assert_eq!(
        client.event().await,
        json!(["message", " a\n\nid: x\nevent: sale\n", "café"])
    );

    // The node's one place is taken while the client is away, so these cannot come live.
    gateway.post("disconnect", json!({"user": "alice"})).await;
    client.expect("cut").await;
    let occupant = Stream::open(gateway.address, "topic=x", "").await;
    let empty = post(&gateway, "topic=/books/2").await;
    let sale = post(&gateway, "topic=/books/3&type=sale&data=3").await;
    drop(occupant);
    assert_eq!(client.event().await, json!(["message", "", empty]));
    assert_eq!(client.event().await, json!(["sale", "3", sale]));

    // History was in memory.
    gateway.crash_and_restart().await;
    let gap = client.event().await;
    assert_eq!([&gap[0], &gap[1]], ["isogloss-gap", &sale]);
    let live = post(&gateway, "topic=/books/4&data=4").await;
    assert_eq!(client.event().await, json!(["message", "4", live]));

    gateway.post("revoke", json!({"user": "alice"})).await;
    assert_eq!(client.event().await, json!(["stopped"]));
}

#[tokio::test]
#[ignore = "needs Chromium, and Playwright for Python"]
async fn over_tls_chromium_opens_more_than_six_streams_and_a_websocket() {
    const STREAMS: usize = 10;
    let tls = "tls = { cert = 'cert.pem', key = 'key.pem' }";
    let home = Home::new(&format!("{tls}\n[cozy]\n{OPEN}"));
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    home.write("cert.pem", made.cert.pem());
    home.write("key.pem", made.signing_key.serialize_pem());
    let gateway = home.start().await;
    connect_tls(gateway.address, &made.cert).await.unwrap();

    let mut client = Client::start(
        CHROMIUM,
        gateway.address,
        "topic=news",
        &["https", &STREAMS.to_string()],
    );
    for _ in 0..STREAMS {
        client.expect("open").await;
    }
    client.expect("socket").await;
    gateway
        .run(&[
            "publish",
            r#"{"topic":"news","data":1,"meta":{"public":true}}"#,
        ])
        .await;
    for _ in 0..STREAMS {
        assert_eq!(client.report().await[1], "1");
    }
}

#[tokio::test]
#[ignore = "needs nginx, Chromium, and Playwright for Python"]
async fn through_nginx_a_stream_is_live_and_outlasts_the_gateway_s_absence() {
    let mut gateway = Gateway::start(&format!("{OPEN}[limits]\nping_interval = '1s'")).await;
    let (front, _nginx) = nginx(&gateway, "").await;
    let mut quiet = Stream::open(front, "topic=other", "").await;
    let mut client = Client::start(CHROMIUM, front, "topic=news", &[]);
    client.expect("open").await;
    // Longer than this nginx lets a connection rest.
    for _ in 0..6 {
        while quiet.line().await != ":" {}
    }
    let id = post(&gateway, "topic=news&data=1").await;
    assert_eq!(client.report().await, json!(["message", "1", id]));

    gateway.signal("TERM").await;
    gateway.exited().await;
    for what in ["cut", "open", "cut"] {
        client.expect(what).await;
    }
    assert_eq!(
        request(front, "POST", HUB, &[], "topic=news").await.status,
        502
    );
    let listen = gateway.address.to_string();
    let home = &gateway.home;
    let _again = home
        .spawn(&mut home.command(&["serve", "--listen", &listen]))
        .await;
    assert_eq!(client.event().await[0], "isogloss-gap");
}
