//! The conformance suite, run against the gateway.

mod centrifugo;
mod faults;
mod mercure;
mod planted;
mod proxy;
mod pusher;

use std::time::Duration;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use isogloss_conformance::{Dialect, Report, Status, Suite, Target};
use isogloss_core::http::{self, Request, Route, StatusCode};
use serde_json::{Value, json};

use crate::stub;
use crate::support::{API_KEY, Gateway, Home};

/// All five dialects, with nothing but their secrets.
const MINIMAL: &str = r#"
[cozy]
secret = "cozy-secret-for-the-conformance-run"
[freesdn]
secret = "freesdn-secret-for-the-conformance-run"
agents.known = [{ id = "conformance", key = "agent-key", site = "hq" }]
[mosaic]
users = [{ id = 1, name = "alice", role = "admin", api_key = "alice-key-for-the-conformance-run" }]
[synapse]
password = "p&ss w+rd:é"
[record]
"#;

fn suite(dialect: Dialect, url: &str, target: Target) -> Suite {
    Suite::new(dialect, url)
        .unwrap()
        .target(target)
        .timeout(Duration::from_secs(60))
}

/// The suite for a gateway, as its config file describes it.
fn configured(dialect: Dialect, scheme: &str, gateway: &Gateway) -> Suite {
    let target = Target::from_gateway_config(gateway.home.path("isogloss.toml")).unwrap();
    suite(dialect, &format!("{scheme}://{}", gateway.address), target)
}

/// Nothing has failed, and nothing but slow cases was skipped without one of these reasons.
fn assert_conforms(report: &Report, excuses: &[&str]) {
    assert!(report.is_success(), "{report}");
    for outcome in report.outcomes().iter().filter(|it| !it.case().is_slow()) {
        if let Status::Skipped { reason, .. } = outcome.status() {
            assert!(excuses.iter().any(|it| reason.contains(it)), "{outcome}");
        }
    }
}

#[tokio::test]
async fn cozy() {
    let gateway = Gateway::start(MINIMAL).await;
    assert_conforms(&configured(Dialect::Cozy, "ws", &gateway).run().await, &[]);
}

#[tokio::test]
async fn freesdn() {
    let config = "[freesdn]
        connections = 60
        origins = ['https://app.example']
        agents.known = [{ id = 'conformance', key = 'agent-key', site = 'hq', tenant = 'acme' }]";
    let gateway = Gateway::start(config).await;
    assert_conforms(
        &configured(Dialect::FreeSdn, "ws", &gateway).run().await,
        &[],
    );
}

#[tokio::test]
async fn freesdn_with_only_the_users_of_its_database() {
    const SECRET: &str = "freesdn-secret-for-the-conformance-run";
    let backend = stub::serve(Route::new("/auth", |mut request: Request| async move {
        let body = request.body_mut().read(usize::MAX).await.unwrap();
        let asked: Value = serde_json::from_slice(&body).unwrap();
        let claims = asked["credential"].as_str().unwrap().split('.').nth(1);
        let claims = BASE64_URL_SAFE_NO_PAD.decode(claims.unwrap_or_default());
        let claims: Value = serde_json::from_slice(&claims.unwrap_or_default()).unwrap_or_default();
        let versions = [("ada", 3), ("bob", 0), ("temp", 1)];
        let is_known =
            |(id, version): &(&str, u32)| claims["sub"] == *id && claims["tv"] == *version;
        if !versions.iter().any(is_known) {
            return http::empty(StatusCode::UNAUTHORIZED);
        }
        let user = json!({"user": claims["sub"], "tenant": "acme", "token_version": claims["tv"]});
        http::json(StatusCode::OK, &user)
    }));
    let config = format!("freesdn = {{ secret = '{SECRET}', auth = 'both', connections = 30 }}");
    let gateway = Gateway::start(&format!("{config}\ncallback.url = '{backend}'")).await;
    let run = async |users: &str| {
        let description = format!(
            "enforce_choices = true
            revoke = {{ url = '/_isogloss/revoke', bearer = '{API_KEY}' }}
            [freesdn]
            secret = '{SECRET}'
            organization = 'acme'
            max_connections = 30
            users = [{users}]"
        );
        let target = Target::from_toml(&description).unwrap();
        let suite = suite(
            Dialect::FreeSdn,
            &format!("ws://{}", gateway.address),
            target,
        );
        let cases = ["freesdn.cap", "auth.identity", "revalidation"];
        cases.into_iter().fold(suite, Suite::only).run().await
    };
    let ada = "{ id = 'ada', token_version = 3 }";
    let report = run(ada).await;
    assert_conforms(&report, &["`freesdn.users`"]);
    assert_eq!(report.passed(), 3, "{report}");

    let others = "{ id = 'bob' }, { id = 'temp', token_version = 1, disposable = true }";
    let report = run(&format!("{ada}, {others}")).await;
    assert_conforms(&report, &["further disposable user"]);
    assert_eq!(report.passed(), 6, "{report}");
}

/// A config file cannot give a password, so this gateway is described as anyone's server would be.
async fn mosaic_with_logins() -> (Gateway, Suite) {
    let home = Home::empty();
    home.write("password", "bob's password");
    let mut hashing = home.command(&["hash-password"]);
    let hashed = hashing
        .stdin(std::fs::File::open(home.path("password")).unwrap())
        .output()
        .await
        .unwrap();
    let hash = String::from_utf8(hashed.stdout).unwrap();
    let alice = r#"{ id = 1, name = "alice", api_key = "alice-key-for-the-conformance-run" }"#;
    home.configure(&format!(
        r#"mosaic.users = [{alice}, {{ id = 2, name = "bob", password_hash = "{}" }}]"#,
        hash.trim()
    ));
    let gateway = home.start().await;
    let description = format!(
        r#"
        enforce_choices = true
        events = {{ url = "/_isogloss/publish", bearer = "{API_KEY}" }}
        revoke = {{ url = "http://{}/_isogloss/revoke", bearer = "{API_KEY}" }}
        mosaic.users = [{alice}, {{ id = 2, name = "bob", password = "bob's password", disposable = true }}]
        "#,
        gateway.address
    );
    let suite = suite(
        Dialect::Mosaic,
        &format!("ws://{}", gateway.address),
        Target::from_toml(&description).unwrap(),
    );
    (gateway, suite)
}

#[tokio::test]
async fn mosaic() {
    let (_gateway, suite) = mosaic_with_logins().await;
    assert_conforms(&suite.run().await, &["own_ticks"]);
    // What a run does to its users does not spoil the next.
    let again = suite.only("mosaic.auth").only("mosaic.revocation");
    assert_conforms(&again.run().await, &[]);
}

#[tokio::test]
async fn synapse() {
    let gateway = Gateway::start(MINIMAL).await;
    let report = configured(Dialect::Synapse, "ws", &gateway).run().await;
    assert_conforms(
        &report,
        &["torrent engine", "does not allow", "failing_request"],
    );
}

#[tokio::test]
async fn record_over_tls() {
    let home = Home::new(
        "[record]\n[tls]\ncert = \"cert.pem\"\nkey = \"key.pem\"\nclient_certificates = true",
    );
    let own = rcgen::generate_simple_self_signed(["relay.invalid".to_owned()]).unwrap();
    home.write("cert.pem", own.cert.pem());
    home.write("key.pem", own.signing_key.serialize_pem());
    let gateway = home.start().await;
    assert_conforms(
        &configured(Dialect::Record, "wss", &gateway).run().await,
        &["banned_key", "`record.burst`", "`record.stop`"],
    );
}

#[tokio::test]
async fn secrets_are_found_wherever_the_gateway_keeps_them() {
    let home = Home::empty();
    home.write(
        "secret.txt",
        "\u{feff}cozy-secret-for-the-conformance-run\r\n",
    );
    let config = r#"
        cozy = { secret = { file = "secret.txt" }, hosts = { "alice.example" = "alice" } }
        freesdn = {}
        mosaic = { tenant = "other" }
        synapse = { tenant = "other" }
    "#;
    home.write("isogloss.toml", config);
    let gateway = home.start().await;
    for dialect in [
        Dialect::Cozy,
        Dialect::FreeSdn,
        Dialect::Mosaic,
        Dialect::Synapse,
    ] {
        assert_conforms(
            &configured(dialect, "ws", &gateway)
                .only("delivery.order")
                .run()
                .await,
            &[],
        );
    }
}

#[tokio::test]
async fn a_token_will_do_where_the_secret_is_not_known() {
    let gateway = Gateway::start(MINIMAL).await;
    let cozy = gateway
        .run(&["token", "cozy", "--scope", "io.isogloss.conformance.*"])
        .await;
    let freesdn = gateway.run(&["token", "freesdn", "--tenant", "acme"]).await;
    let description = format!(
        "cozy.token = '{cozy}'\nfreesdn = {{ token = '{freesdn}', organization = 'acme' }}"
    );
    let (url, target) = (
        format!("ws://{}", gateway.address),
        Target::from_toml(&description).unwrap(),
    );
    for dialect in [Dialect::Cozy, Dialect::FreeSdn] {
        let report = suite(dialect, &url, target.clone())
            .only(format!("{dialect}.*"))
            .run()
            .await;
        assert!(report.is_success() && report.passed() >= 25, "{report}");
    }
}

#[tokio::test]
#[ignore = "needs more than a minute of waiting"]
async fn slow_cases() {
    let gateway = Gateway::start(MINIMAL).await;
    let (_other, mosaic) = mosaic_with_logins().await;
    let slow = async |suite: Suite, dialect| {
        let cases = isogloss_conformance::cases(dialect).filter(|case| case.is_slow());
        let report = cases
            .fold(suite, |suite, case| suite.only(case.name()))
            .slow(true)
            .run()
            .await;
        assert!(report.is_success() && report.skipped() == 0, "{report}");
    };
    tokio::join!(
        slow(configured(Dialect::Cozy, "ws", &gateway), Dialect::Cozy),
        slow(
            configured(Dialect::FreeSdn, "ws", &gateway),
            Dialect::FreeSdn
        ),
        slow(mosaic, Dialect::Mosaic),
        planted::slow_synapse_cases(),
        planted::slow_agent_fault(),
    );
}
