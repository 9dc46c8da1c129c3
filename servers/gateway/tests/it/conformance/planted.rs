//! Cases that need a server set up for them pass against one, and fail against a planted fault.

#[path = "../../../../../conformance/tests/saboteur/mod.rs"]
mod saboteur;

use isogloss_conformance::{Dialect, Status, Target};
use isogloss_record::SecretKey;
use serde_json::json;

use self::saboteur::{Act::*, Bench, Place::*, Planted, Rule};
use super::{MINIMAL, suite};
use crate::stub::Stub;
use crate::support::{API_KEY, Gateway, Home};

/// Without a description, the gateway's config file is read.
fn bench(dialect: Dialect, gateway: &Gateway, description: Option<&str>) -> Bench {
    let configured = || Target::from_gateway_config(gateway.home.path("isogloss.toml"));
    Bench {
        dialect,
        server: gateway.address,
        target: description
            .map_or_else(configured, Target::from_toml)
            .unwrap(),
    }
}

#[rustfmt::skip]
const AGENT_FAULTS: &[Planted] = &[
    Planted("agent.admitted", &[Rule(Received, "", Swap("auth_success", "connected"))], "auth_success"),
    Planted("agent.refused", &[Rule(Sent, "", Swap("not-the-key", "agent-key"))], "auth_error"),
    Planted("agent.backlog", &[Rule(Sent, r#""n":11"#, HangUp)], "the end of the TCP connection"),
    Planted("agent.command", &[Rule(Received, "", Swap("timeout_seconds", "timeout"))], "timeout_seconds"),
    Planted("agent.failed_command", &[Rule(Sent, "", Swap("scan_progress", "action_result"))], "a failure of the hook"),
    Planted("agent.command_size", &[Rule(Received, "fill", Edit(|it| it.to_owned() + &" ".repeat(400)))], "1 MiB at most"),
];

#[rustfmt::skip]
const AGENT_LAPSES: &[Planted] = &[
    Planted("agent.refusal_codes", &[Rule(Received, "", Swap("\u{f}\u{a3}", "\u{f}\u{a1}"))], "close 4003"),
    Planted("agent.reports_passed_on", &[Rule(Sent, r#""n":1"#, Drop)], "1 2"),
    Planted("agent.unknown_report", &[Rule(Sent, "dance", HangUp)], "the end of the TCP connection"),
];

#[tokio::test]
async fn in_the_agent_channel() {
    let gateway = Gateway::start(MINIMAL).await;
    let description = format!(
        "[freesdn.agent]
        id = 'conformance'
        key = 'agent-key'
        site = 'hq'
        commands = {{ url = '/_isogloss/agents/command', bearer = '{API_KEY}' }}"
    );
    for (description, faults) in [(Some(&*description), AGENT_FAULTS), (None, AGENT_LAPSES)] {
        let bench = bench(Dialect::FreeSdn, &gateway, description);
        for planted in faults {
            bench.catches(planted).await;
        }
    }
}

#[tokio::test]
async fn in_the_rate_of_records() {
    #[rustfmt::skip]
    const FAULTS: &[Planted] = &[
        Planted("fast_queries", &[Rule(Received, "", Swap("\u{82}\u{12}", "\u{82}\u{ff}"))], "other replies"),
        Planted("fast_submissions", &[Rule(Received, "", Swap("\u{83}\u{12}", "\u{83}\u{ff}"))], "other replies"),
    ];
    for planted in FAULTS {
        let gateway = Gateway::start("record.policy.rate = { requests = 40, per = '1h' }").await;
        bench(Dialect::Record, &gateway, None)
            .catches(planted)
            .await;
    }
}

#[tokio::test]
async fn a_rate_that_cannot_be_outpaced_is_no_fault() {
    let gateway = Gateway::start("[record]").await;
    let description = "record = { burst = 40, burst_seconds = 0.000001 }";
    let bench = bench(Dialect::Record, &gateway, Some(description));
    let report = bench.run("fast_queries", &[], 60).await;
    assert!(
        report.to_string().contains("could not send faster"),
        "{report}"
    );
}

#[tokio::test]
async fn at_the_shutdown_of_a_relay() {
    let stoppable = async || {
        let gateway = Gateway::start("[record]").await;
        let stop = format!(
            "record.stop.command = ['sh', '-c', 'kill {}']",
            gateway.pid()
        );
        (bench(Dialect::Record, &gateway, Some(&stop)), gateway)
    };
    let (sound, mut gateway) = stoppable().await;
    // The shared cases, which come after the dialect's own, still find it running.
    let url = format!("ws://{}", gateway.address);
    let suite = suite(Dialect::Record, &url, sound.target);
    let report = suite
        .only("refusal.shutdown")
        .only("control.ping")
        .run()
        .await;
    assert!(report.is_success() && report.passed() == 2, "{report}");
    assert!(gateway.exited().await.success());

    let (faulty, _gateway) = stoppable().await;
    let silent = Planted(
        "refusal.shutdown",
        &[Rule(Received, "\u{82}\u{30}", Drop)],
        "close 1001",
    );
    faulty.fails(&silent).await;
}

/// A client's key is in its TLS certificate, so here the fault is in the gateway's own list of bans.
#[tokio::test]
async fn in_the_bans_of_a_relay() {
    let public = |byte| SecretKey::from_bytes([byte; 32]).public();
    let own = rcgen::generate_simple_self_signed(["relay.invalid".to_owned()]).unwrap();
    for (for_a_time, for_good, is_sound) in [(1, 2, true), (2, 1, false)] {
        let home = Home::new(&format!(
            "tls = {{ cert = 'cert.pem', key = 'key.pem', client_certificates = true }}
            record.policy.bans = [{{ key = '{}', until = 2999-01-01T00:00:00Z }}, {{ key = '{}' }}]",
            public(for_a_time),
            public(for_good)
        ));
        home.write("cert.pem", own.cert.pem());
        home.write("key.pem", own.signing_key.serialize_pem());
        let description = format!(
            "tls = {{ certificates = ['cert.pem'], client_certificates = true }}
            record = {{ temporarily_banned_key = '{}', permanently_banned_key = '{}' }}",
            "01".repeat(32),
            "02".repeat(32)
        );
        home.write("target.toml", description);
        let (gateway, target) = (
            home.start().await,
            Target::from_file(home.path("target.toml")).unwrap(),
        );
        let suite = suite(
            Dialect::Record,
            &format!("wss://{}", gateway.address),
            target,
        );
        let report = suite.only("record.refusal.*_ban").run().await;
        let is_due = |status: &Status| match status {
            Status::Failed { received, .. } => !is_sound && received.contains("QueryClosed"),
            other => is_sound && *other == Status::Passed,
        };
        let due = report.outcomes().iter().filter(|it| is_due(it.status()));
        assert_eq!(due.count(), 2, "{report}");
    }
}

/// A gateway that makes offers, and whose backend fails at every command.
async fn with_a_broken_backend() -> (Bench, Gateway) {
    let backend = Stub::start(json!({}));
    backend.answer(500, json!({}));
    let config = format!(
        "synapse = {{ open = true, command_callback = true }}\n{}",
        backend.table()
    );
    let gateway = Gateway::start(&config).await;
    let description = "synapse = { commands = true, failing_request = { type = 'PURGE_DNS' } }";
    (
        bench(Dialect::Synapse, &gateway, Some(description)),
        gateway,
    )
}

#[tokio::test]
async fn in_synapse_errors_and_offers() {
    let (bench, _gateway) = with_a_broken_backend().await;
    const BLAME: &[Rule] = &[Rule(Received, "", Swap("SERVER_ERROR", "INVALID_REQUEST"))];
    // The offer says that it has expired, and is honoured all the same.
    const BACKDATE: &[Rule] = &[Rule(
        Received,
        "TRANSFER_OFFER",
        Swap(r#""expires":"2"#, r#""expires":"1"#),
    )];
    tokio::join!(
        bench.catches(&Planted("error.server_error", BLAME, "SERVER_ERROR")),
        bench.fails(&Planted("upload.expired", BACKDATE, "status 200")),
    );
}

pub(super) async fn slow_synapse_cases() {
    let (bench, _gateway) = with_a_broken_backend().await;
    tokio::join!(
        bench.passes("upload.expired", &[]),
        bench.passes("upload.stalled", &[])
    );
}

pub(super) async fn slow_agent_fault() {
    let gateway = Gateway::start(MINIMAL).await;
    const OTHER_CODE: &[Rule] = &[Rule(Received, "", Swap("\u{f}\u{a1}", "\u{f}\u{a3}"))];
    let bench = bench(Dialect::FreeSdn, &gateway, None);
    bench
        .fails(&Planted("agent.deadline", OTHER_CODE, "close 4003"))
        .await;
}
