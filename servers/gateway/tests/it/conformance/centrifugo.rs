//! Centrifugo's cases, run against the gateway.

use isogloss_conformance::{Dialect, Status, Suite, Target};

use super::proxy::{self, Fault};
use super::{assert_conforms, configured, suite};
use crate::support::{Gateway, Home};

/// A gateway's table, and as good a description.
const PLAIN: &str = r#"
[centrifugo]
secret = "centrifugo-secret-for-the-conformance-run"
api_key = "centrifugo-key-for-the-conformance-run"
namespaces = [{ name = "chat", history_size = 100, history_ttl = "5m", presence = true }]
"#;

const FULL: &str = r#"
[centrifugo]
[[centrifugo.namespaces]]
name = ""
history_size = 50
history_ttl = "5m"
force_recovery = true
presence = true
join_leave = true
force_push_join_leave = true
allow_user_limited_channels = true
allow_subscribe_for_client = true
allow_publish_for_subscriber = true
allow_history_for_subscriber = true
allow_presence_for_client = true
[[centrifugo.namespaces]]
name = "latest"
history_size = 1
history_ttl = "5m"
force_recovery = true
force_recovery_mode = "cache"
presence = true
[[centrifugo.namespaces]]
name = "bare"
"#;

#[tokio::test]
async fn with_one_namespace() {
    let gateway = Gateway::start(PLAIN).await;
    let report = configured(Dialect::Centrifugo, "ws", &gateway)
        .only("centrifugo.*")
        .run()
        .await;
    assert_conforms(&report, &["`centrifugo.namespaces`"]);
    assert!(report.passed() >= 35, "{report}");
}

#[tokio::test]
async fn shared_cases() {
    let gateway = Gateway::start(PLAIN).await;
    let suite = configured(Dialect::Centrifugo, "ws", &gateway);
    assert_conforms(
        &suite.only("websocket.*").only("delivery.*").run().await,
        &[],
    );
}

#[tokio::test]
async fn with_every_option() {
    let gateway = Gateway::start(FULL).await;
    let suite = configured(Dialect::Centrifugo, "ws", &gateway);
    assert_conforms(
        &suite
            .only("centrifugo.*")
            .only("delivery.order")
            .run()
            .await,
        &[],
    );
}

#[tokio::test]
async fn with_short_deadlines() {
    let gateway = Gateway::start(
        "[centrifugo]\nauth_timeout = '3s'\nping_interval = '1s'\npong_timeout = '2s'",
    )
    .await;
    let run = async |case| {
        let suite = configured(Dialect::Centrifugo, "ws", &gateway);
        let report = suite.only(case).slow(true).run().await;
        assert_eq!(report.passed(), 1, "{report}");
    };
    tokio::join!(
        run("connect.stale"),
        run("ping.repeated"),
        run("ping.unanswered")
    );
}

#[tokio::test]
async fn as_anyones_server() {
    let (gateway, home) = (Gateway::start(PLAIN).await, Home::empty());
    home.write("target.toml", PLAIN);
    let target = Target::from_file(home.path("target.toml")).unwrap();
    let suite = suite(
        Dialect::Centrifugo,
        &format!("http://{}", gateway.address),
        target,
    );
    let report = suite.only("centrifugo.*").run().await;
    assert_conforms(&report, &["`centrifugo.namespaces`"]);
    assert!(report.passed() >= 35, "{report}");
}

#[tokio::test]
async fn a_failure_shows_no_token_or_key() {
    let gateway = Gateway::start(PLAIN).await;
    let target = Target::from_toml(&PLAIN.replace("-run", "-mistake")).unwrap();
    let suite = suite(
        Dialect::Centrifugo,
        &format!("ws://{}", gateway.address),
        target,
    );
    let cases = [
        "connect.client_id",
        "protobuf.by_query",
        "api.authorization_header",
    ];
    let report = cases.into_iter().fold(suite, Suite::only).run().await;
    assert_eq!(report.failed(), 3, "{report}");
    // A token starts with `eyJ`, which is 65794a in hex.
    let shown = report.to_string().replace(' ', "");
    for secret in ["eyJ", "65794a30", "65794a68", "-mistake"] {
        assert!(!shown.contains(secret), "{report}");
    }
}

#[tokio::test]
async fn planted_faults_are_caught() {
    let gateway = Gateway::start(PLAIN).await;
    let target = Target::from_gateway_config(gateway.home.path("isogloss.toml")).unwrap();
    let is_publication = |message: &[u8]| String::from_utf8_lossy(message).contains(r#""pub":"#);
    let (delivery, closing) = (
        ["centrifugo.api.batch", "delivery.order"],
        "centrifugo.token.forged",
    );
    let faults: [(Fault, &[&str]); 7] = [
        (Fault::None, &[]),
        (Fault::Drop, &delivery),
        (Fault::Duplicate, &delivery),
        (Fault::Reorder, &delivery),
        (Fault::Rename("channel"), &delivery),
        (Fault::Rename("data"), &delivery),
        (Fault::CloseCode, &[closing]),
    ];
    for (fault, expected) in faults {
        let url = format!(
            "ws://{}",
            proxy::start(gateway.address, fault, is_publication).await
        );
        let suite = suite(Dialect::Centrifugo, &url, target.clone()).only(closing);
        let report = delivery.into_iter().fold(suite, Suite::only).run().await;
        let failed = report
            .outcomes()
            .iter()
            .filter(|it| matches!(it.status(), Status::Failed { .. }));
        assert_eq!(
            Vec::from_iter(failed.map(|it| it.case().name())),
            expected,
            "{fault:?}\n{report}"
        );
        assert_eq!(report.passed() + report.failed(), 3, "{fault:?}\n{report}");
    }
}
