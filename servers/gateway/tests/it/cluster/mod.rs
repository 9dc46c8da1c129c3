//! Several gateways on one `nats-server`.

mod faults;
mod released;
#[allow(dead_code, reason = "the broker's own tests use the rest")]
#[path = "../../../../nats/tests/it/server.rs"]
mod server;
mod state;

use isogloss_conformance::{Dialect, Suite, Target};
use serde_json::json;

use crate::support::{Gateway, Home, soon};
pub(crate) use server::NatsServer;

const DIALECTS: &str = r#"
[cozy]
secret = "cozy-secret-that-all-nodes-share"
[freesdn]
secret = "freesdn-secret-that-all-nodes-share"
[mosaic]
users = [{ id = 1, name = "alice", role = "admin", api_key = "alice-key-that-all-nodes-share" }]
[synapse]
password = "synapse-password"
[record]
"#;

async fn node(server: &NatsServer, config: &str) -> Gateway {
    Gateway::start(&format!("broker = '{}'\n{config}", server.url())).await
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn conforms_with_events_on_one_node_and_clients_on_another() {
    let server = NatsServer::start().await;
    let (front, back) = tokio::join!(node(&server, DIALECTS), node(&server, DIALECTS));
    for dialect in [
        Dialect::Cozy,
        Dialect::FreeSdn,
        Dialect::Mosaic,
        Dialect::Synapse,
        Dialect::Record,
    ] {
        let suite = Suite::new(dialect, &format!("ws://{}", front.address)).unwrap();
        let suite = suite
            .target(Target::from_gateway_config(front.home.path("isogloss.toml")).unwrap())
            .control_url(&format!("http://{}", back.address))
            .unwrap()
            .timeout(std::time::Duration::from_secs(60));
        let report = suite.run().await;
        assert!(report.is_success() && report.passed() >= 25, "{report}");
        println!("{}", report.summary());
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn logs_in_from_the_settings_and_refuses_what_the_broker_cannot_carry() {
    let server = NatsServer::configured("authorization { user: ann, password: hush }").await;
    let config = |password| {
        let urls = format!("broker = ['{0}', '{0}']", server.url());
        format!("{urls}\n[nats]\nprefix = 'shop'\nuser = 'ann'\npassword = '{password}'\n[cozy]")
    };
    let error = Home::new(&config("hushed")).fail(&["serve"]).await;
    assert!(
        error.contains("authorization violation") && !error.contains("hush"),
        "{error}"
    );

    let gateway = Gateway::start(&config("hush")).await;
    gateway.printed("`cozy.secret` is generated").await;
    let events = json!([{"topic": "t"}, {"topic": "t", "data": "x".repeat(1 << 20)}]);
    let reply = gateway.post("publish", events).await;
    assert_eq!(reply.status, 400);
    for part in ["1", "data", "too large for the broker"] {
        assert!(reply.text().contains(part), "{}", reply.text());
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn waits_for_its_broker_and_can_be_stopped_meanwhile() {
    use tokio::io::{AsyncBufReadExt, BufReader};

    let mut server = NatsServer::start().await;
    server.kill();
    let home = Home::new(&format!("broker = '{}'", server.url()));
    let mut command = home.command(&["serve", "--listen", "127.0.0.1:0"]);
    let mut waiting = command
        .stderr(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let mut log = BufReader::new(waiting.stderr.take().unwrap()).lines();
    while !soon(log.next_line())
        .await
        .unwrap()
        .unwrap()
        .contains("waiting for the broker")
    {}
    let stop = format!("kill {}", waiting.id().unwrap());
    std::process::Command::new("sh")
        .args(["-c", &stop])
        .status()
        .unwrap();
    assert!(soon(waiting.wait()).await.unwrap().success());

    let (gateway, ()) = tokio::join!(home.start(), server.restart());
    assert_eq!(gateway.get("ready").await.status, 200);
}

#[tokio::test]
async fn bad_settings_are_named_without_connecting() {
    const URL: &str = "broker = 'nats://ann:hush@127.0.0.1:1'\n";
    assert!(
        Home::new(URL)
            .run(&["check-config"])
            .await
            .starts_with("ok")
    );
    for (config, problem) in [
        (
            "broker = 'redis://ann:hush@127.0.0.1'".into(),
            "line 2: `broker`: broker URL 1 is not",
        ),
        ("broker = []".into(), "`broker`: is empty"),
        ("broker = [7]".into(), "`broker`: expected a string"),
        ("[nats]".into(), "`nats`: needs a `broker`"),
        (format!("{URL}nats.prefix = 'a.b'"), "line 3: `nats.prefix`"),
        (format!("{URL}nats.replicas = 6"), "`nats.replicas`"),
        (
            format!("{URL}nats.ca = 'none.pem'"),
            "`nats.ca`: cannot read",
        ),
        (
            format!("{URL}nats.cert = 'cert.pem'"),
            "both `cert` and `key`",
        ),
        (
            format!("{URL}nats.password = 'hush'"),
            "`user` with `password`",
        ),
    ] {
        let error = Home::new(&config).fail(&["check-config"]).await;
        assert!(
            error.contains(problem) && !error.contains("hush"),
            "{error}"
        );
    }
    assert!(
        Home::new("")
            .fail(&["migrate"])
            .await
            .contains("set `broker`")
    );
    assert!(
        Home::new(URL)
            .fail(&["migrate"])
            .await
            .contains("not a gateway's data directory")
    );
}
