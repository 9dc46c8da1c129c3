//! The conformance suite reports each known bug of the original Synapse, planted in front of the daemon.

#[path = "../../../../conformance/tests/saboteur/mod.rs"]
mod saboteur;

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::join_all;
use isogloss_conformance::{Dialect, Target};

use self::saboteur::{Act::*, Bench, Place::*, Planted, Rule};
use crate::fixture::Fixture;
use crate::rpc::Rpc;
use crate::support::{Daemon, PASSWORD};

const DEATH: &str = "outlives this case";

#[rustfmt::skip]
const BUGS: &[Planted] = &[
    Planted("criteria.no_subresources", &[Rule(Sent, "tracker/url", Die)], DEATH),
    Planted("change.priority_too_high", &[Rule(Sent, r#""priority":6"#, Die)], DEATH),
    Planted("change.priority_too_high", &[Rule(Received, "", Swap(r#""priority":3"#, r#""priority":6"#))], "5 at most"),
    Planted("limit.upload_size", &[Rule(Sent, "1125899906842624", Die)], DEATH),
    Planted("limit.fragments", &[Rule(Fragment, "", Drop)], "after 128 MiB"),
    Planted("criteria.empty_list", &[Rule(Sent, "tracker_urls", Swap(r#""==""#, r#""!=""#))], r#""AB""#),
    Planted("change.setting_confirmed", &[Rule(Received, r#""throttle_up":4096"#, Drop)], r#"{"serial":0}"#),
    Planted("change.trackers_pushed", &[Rule(Received, r#""trackers":1"#, Drop)], "pushes of"),
    Planted("change.trackers_fetched", &[Rule(Received, "", Swap(r#""trackers":1"#, r#""trackers":0"#))], r#""trackers":1"#),
    Planted("change.moved", &[Rule(Received, "", Swap("/conformance-moved", ""))], "a `path` in"),
    Planted("upload.stalled", &[Rule(Received, "TRANSFER_FAILED", Drop)], "TRANSFER_FAILED"),
    Planted("download.plus_in_token", &[Rule(Request, "GET /dl/", Swap("+", "_"))], "status 200"),
    Planted("download.refusal_status", &[Rule(Response, "GET /dl/", Swap("403 Forbidden", "200 OK"))], "400 to 499"),
    Planted("download.unknown_file", &[Rule(Response, "GET /dl/", Swap("404 Not Found", "200 OK"))], "400 to 499"),
    Planted("download.head", &[Rule(Response, "HEAD /dl/", Edit(|_| "HTTP/1.1 200 OK\r\n\r\n".into()))], "Content-Type"),
    Planted("download.quote_in_name", &[Rule(Response, "GET /dl/", Swap("a_b.txt", "a\"b.txt"))], "well-formed"),
    Planted("connection.challenge_form", &[Rule(Response, "", Swap("realm=", "real="))], "with a realm"),
    Planted("connection.colon_in_password", &[Rule(Request, "Basic ", Edit(split_at_last_colon))], "status 101"),
];

/// No description asks for these, so they fail only a server that is held to our choices.
#[rustfmt::skip]
const LAPSES: &[Planted] = &[
    Planted("limit.path", &[Rule(Sent, "UPLOAD_MAGNET", Swap("../", ""))], "`reason`"),
    Planted("limit.unread_replies", &[Rule(Sent, r#""serial":100"#, Answer("{}"))], "unread replies"),
];

fn split_at_last_colon(head: &str) -> String {
    let encoded = head.split_once("Basic ").unwrap().1.lines().next().unwrap();
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap();
    let password = pair.rsplit(':').next().unwrap();
    head.replace(encoded, &BASE64_STANDARD.encode(format!("user:{password}")))
}

fn bench(daemon: &Daemon, more: &str) -> Bench {
    let description = format!(
        "synapse.password = '{PASSWORD}'\nsynapse.commands = true\nsynapse.stall_seconds = 1\n{more}"
    );
    Bench {
        dialect: Dialect::Synapse,
        server: daemon.address,
        target: Target::from_toml(&description).unwrap(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_bug_fails_its_case() {
    let daemon = Daemon::start().await;
    let bench = bench(&daemon, "");
    join_all(BUGS.iter().map(|planted| bench.passes(planted.0, &[]))).await;
    join_all(BUGS.iter().map(|planted| bench.fails(planted))).await;
}

/// Not among the bugs, whose load could make a server look as if it held a client back.
#[tokio::test(flavor = "multi_thread")]
async fn each_lapse_fails_its_case() {
    let daemon = Daemon::start().await;
    let strict = bench(&daemon, "enforce_choices = true");
    for planted in LAPSES {
        strict.catches(planted).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_answer_is_no_fault() {
    let daemon = Daemon::start().await;
    let bench = bench(&daemon, "");
    tokio::join!(
        bench.passes(
            "command.add_peer",
            &[Rule(Received, "RESOURCE_PENDING", Postpone)]
        ),
        bench.passes(
            "command.add_tracker",
            &[Rule(Received, "RESOURCES_", Postpone)]
        ),
        bench.passes(
            "error.unknown_resource",
            &[Rule(Received, "reason", Postpone)]
        ),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn no_torrent_that_is_started_has_a_tracker() {
    const NO_TRACKERS: &[Rule] = &[Rule(Request, "8:announce", Die)];
    let daemon = Daemon::start().await;
    let bench = bench(&daemon, "");
    for case in [
        "command.pause_and_resume",
        "command.add_peer",
        "upload.files",
    ] {
        bench.passes(case, NO_TRACKERS).await;
    }
    bench
        .fails(&Planted("resource.tracker", NO_TRACKERS, DEATH))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn downloads_need_no_upload_if_the_target_names_files() {
    const NO_UPLOADS: &[Rule] = &[Rule(Sent, "UPLOAD_FILES", HangUp)];
    let daemon = Daemon::start().await;
    let report = bench(&daemon, "")
        .run("download.head", NO_UPLOADS, 60)
        .await;
    assert_eq!(report.skipped(), 1, "{report}");

    // With so many, one has a `+` in its token.
    let names = Vec::from_iter((0..50).map(|n| format!("{n}\".txt")));
    let torrent = Fixture::new("many", &Vec::from_iter(names.iter().map(|it| (&**it, 10))));
    Rpc::open(&daemon).await.seed(&torrent, &[]).await;
    let paths = Vec::from_iter(torrent.files.iter().map(|(path, _)| path));
    let bench = bench(&daemon, &format!("synapse.complete_files = {paths:?}"));
    bench.passes("synapse.download.*", NO_UPLOADS).await;
}
