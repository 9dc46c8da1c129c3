//! The suite's Pusher cases, run against the gateway.

use isogloss_conformance::{Dialect, Report, Status, Target, cases};

use super::faults::{catches_with, has};
use super::proxy::{self, Fault, IsEvent};
use super::{assert_conforms, configured, suite};
use crate::support::{Gateway, Home};

const SECRET: &str = "pusher-secret-for-the-conformance-run";
const PLAIN: &str = r#"
pusher.apps = [{ id = "1", key = "app-key", secret = "pusher-secret-for-the-conformance-run" }]
"#;
/// A debug build takes seconds over their 12 MiB, so they have a test of their own.
const FLOODS: &str = "delivery.slow_reader";

fn own_passes(report: &Report) -> usize {
    let outcomes = report.outcomes().iter();
    let own = outcomes.filter(|it| it.case().name().starts_with("pusher."));
    own.filter(|it| *it.status() == Status::Passed).count()
}

#[tokio::test]
async fn a_plain_config_conforms() {
    let gateway = Gateway::start(PLAIN).await;
    let suite = configured(Dialect::Pusher, "ws", &gateway);
    let quick = cases(Dialect::Pusher).filter(|case| !case.matches(FLOODS));
    let report = quick
        .fold(suite, |suite, case| suite.only(case.name()))
        .run()
        .await;
    let options = ["client_events`", "subscription_count`", "other_app`"];
    assert_conforms(&report, &options);
    assert!(own_passes(&report) >= 35, "{report}");
}

#[tokio::test]
async fn floods_through_the_signed_api_conform() {
    let gateway = Gateway::start(PLAIN).await;
    let suite = configured(Dialect::Pusher, "ws", &gateway);
    assert_conforms(&suite.only(FLOODS).run().await, &[]);
}

#[tokio::test]
async fn a_full_config_conforms() {
    let home = Home::new(
        r#"
        [pusher]
        event_size = "19.5KiB"
        [[pusher.apps]]
        id = 1
        key = "app-key"
        secret = { file = "secret.txt" }
        client_events = true
        subscription_count = true
        [[pusher.apps]]
        id = "second"
        key = "second-key"
        secret = "second-secret-for-the-conformance-run"
        "#,
    );
    home.write("secret.txt", SECRET);
    let gateway = home.start().await;
    let suite = configured(Dialect::Pusher, "ws", &gateway);
    let report = suite.only("pusher.*").only("delivery.order").run().await;
    assert_conforms(&report, &["client_events = false"]);
}

#[tokio::test]
async fn a_target_file_and_an_http_url_will_do() {
    let gateway = Gateway::start(PLAIN).await;
    let description = format!("pusher = {{ app_id = 1, key = 'app-key', secret = '{SECRET}' }}");
    gateway.home.write("target.toml", description);
    let target = Target::from_file(gateway.home.path("target.toml")).unwrap();
    let url = format!("http://{}", gateway.address);
    let suite = suite(Dialect::Pusher, &url, target).only("pusher.*");
    let report = suite.only("delivery.frame_lengths").run().await;
    assert_conforms(&report, &["the target has no `pusher."]);
    assert!(own_passes(&report) >= 35, "{report}");
}

#[tokio::test]
async fn a_failure_shows_neither_the_secret_nor_a_signature() {
    const WRONG: &str = "a-secret-that-the-gateway-lacks";
    let gateway = Gateway::start(PLAIN).await;
    let url = format!("ws://{}", gateway.address);
    let description = format!("pusher = {{ app_id = 1, key = 'app-key', secret = '{WRONG}' }}");
    let target = Target::from_toml(&description).unwrap();
    let suite = suite(Dialect::Pusher, &url, target).only("private.signed");
    let report = suite.only("publish.answer").run().await;
    let text = report.to_string();
    assert_eq!(report.failed(), 2, "{text}");
    assert!(text.contains("app-key:<secret>"), "{text}");
    assert!(text.contains("auth_signature=<secret>"), "{text}");
    assert!(!text.contains(WRONG), "{text}");
}

#[tokio::test]
async fn faults_in_delivery_are_caught() {
    let renames = ["event", "channel", "data"].map(Fault::Rename);
    let closing = "pusher.connection.unknown_key_closed";
    let is_event: IsEvent = |it| has(it, "padding");
    catches_with(PLAIN, Dialect::Pusher, is_event, closing, &renames).await;
}

#[tokio::test]
async fn faults_in_presence_and_caches_are_caught() {
    let gateway = Gateway::start(PLAIN).await;
    let target = Target::from_gateway_config(gateway.home.path("isogloss.toml")).unwrap();
    let struck: [(&str, IsEvent); 3] = [
        ("presence.member_added", |it| has(it, "member_added")),
        ("presence.last_socket", |it| has(it, "member_removed")),
        ("cache.miss", |it| has(it, "cache_miss")),
    ];
    for (case, is_event) in struck {
        for fault in [Fault::None, Fault::Duplicate, Fault::Rename("channel")] {
            let address = proxy::start(gateway.address, fault, is_event).await;
            let suite = suite(Dialect::Pusher, &format!("ws://{address}"), target.clone());
            let report = suite.only(case).run().await;
            let expected = if fault == Fault::None { (1, 0) } else { (0, 1) };
            let counts = (report.passed(), report.failed());
            assert_eq!(counts, expected, "{fault:?}\n{report}");
        }
    }
}
