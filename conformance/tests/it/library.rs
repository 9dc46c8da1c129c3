use std::time::Duration;

use isogloss_conformance::{Dialect, Level, Report, Status, Suite, Target};

use crate::server::{KEY, Server, answering_pings_first, description, dying_at_a_frame};

fn suite(server: &Server, settings: &str) -> Suite {
    let target = Target::from_toml(&(description() + settings)).unwrap();
    let publisher = server.clone();
    let target = target.on_events(move |events| std::future::ready(publisher.publish(&events)));
    Suite::new(Dialect::Mosaic, &server.url)
        .unwrap()
        .target(target)
        .timeout(Duration::from_secs(60))
}

fn only_status(report: &Report) -> &Status {
    let [outcome] = report.outcomes() else {
        panic!("{report}")
    };
    outcome.status()
}

#[tokio::test]
async fn the_shared_cases_judge_another_websocket_library_fairly() {
    let server = Server::start().await;
    let report = suite(&server, "")
        .only("websocket.*")
        .only("delivery.*")
        .run()
        .await;
    let broken = report
        .outcomes()
        .iter()
        .filter(|it| it.case().level() != Level::Choice && *it.status() != Status::Passed);
    let broken: Vec<_> = broken.map(|outcome| outcome.case().name()).collect();
    // tungstenite hangs up on these, where RFC 6455 asks for an HTTP error.
    let hang_ups = ["missing_key", "wrong_version", "wrong_method"]
        .map(|it| format!("websocket.handshake.{it}"));
    assert_eq!(broken, hang_ups, "{report}");
}

#[tokio::test]
async fn our_choice_fails_only_a_server_that_is_held_to_it() {
    const CASE: &str = "websocket.violation.close_frame_sent";
    let server = Server::start().await;
    let report = suite(&server, "").only(CASE).run().await;
    assert!(
        matches!(only_status(&report), Status::Skipped { reason, .. } if reason.contains("close 1002"))
    );
    assert!(!report.is_success(), "nothing passed");

    let report = suite(&server, "enforce_choices = true")
        .only(CASE)
        .run()
        .await;
    assert_eq!(report.failed(), 1);
}

#[tokio::test]
async fn a_failure_shows_what_was_expected_and_exchanged_but_no_secret() {
    let report = suite(&Server::start().await, "")
        .only("mosaic.origin.foreign")
        .run()
        .await;
    let Status::Failed {
        expected,
        received,
        transcript,
        ..
    } = only_status(&report)
    else {
        panic!("{report}")
    };
    assert_eq!(
        (&**expected, &**received),
        ("a refused handshake", "status 101")
    );
    assert!(transcript[0].contains("> GET /api/ws") && transcript[0].contains("Bearer <secret>"));
    assert!(transcript[1].contains("< status 101"));
    for text in [
        report.to_string(),
        report.to_json(),
        report.to_junit(),
        format!("{report:?}"),
    ] {
        assert!(
            text.contains("a refused handshake") && !text.contains(KEY),
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_case_that_cannot_run_says_why() {
    let server = Server::start().await;
    for (case, why) in [
        ("mosaic.auth.cookie", "with a password"),
        ("silent_client", "--slow"),
    ] {
        let report = suite(&server, "").only(case).run().await;
        assert!(
            matches!(only_status(&report), Status::Skipped { reason, .. } if reason.contains(why)),
            "{report}"
        );
    }
}

#[tokio::test]
async fn a_pong_may_come_before_the_close_but_not_in_its_place() {
    for (code, timeout, passed) in [
        (Some(1002), 60_000, 1),
        (Some(1000), 60_000, 0),
        (None, 200, 0),
    ] {
        let report = Suite::new(Dialect::Mosaic, &answering_pings_first(code).await)
            .unwrap()
            .target(Target::from_toml(&description()).unwrap())
            .only("websocket.violation.stray_continuation")
            .timeout(Duration::from_millis(timeout))
            .run()
            .await;
        assert_eq!(
            (report.passed(), report.failed()),
            (passed, 1 - passed),
            "{report}"
        );
    }
}

#[tokio::test]
async fn a_server_that_never_answers_fails_in_time() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let suite = Suite::new(
        Dialect::Record,
        &format!("ws://{}", listener.local_addr().unwrap()),
    )
    .unwrap();
    let report = suite
        .only("server_waits")
        .timeout(Duration::from_millis(50))
        .run()
        .await;
    assert!(
        matches!(only_status(&report), Status::Failed { received, .. } if received.contains("within 50ms"))
    );
}

#[tokio::test]
async fn a_dead_server_is_reported_once_with_the_case_that_it_died_in() {
    let suite = Suite::new(Dialect::Mosaic, &dying_at_a_frame().await)
        .unwrap()
        .target(Target::from_toml(&description()).unwrap())
        .only("websocket.violation");
    // The second run finds it dead from the start.
    for problem in ["outlives this case", "a server to test"] {
        let report = suite.run().await;
        assert!(
            matches!(only_status(&report), Status::Failed { expected, .. } if expected.contains(problem)),
            "{report}"
        );
        assert!(report.outcomes()[0].case().name().ends_with("unmasked"));
        assert!(report.summary().contains("1 failed, 0 skipped; 9 not run"));
    }
}

#[test]
fn unusable_urls_are_refused() {
    for url in [
        "",
        "localhost:80",
        "ftp://host",
        "ws://",
        "ws://host:99999",
        "ws://user:word@host",
    ] {
        assert!(Suite::new(Dialect::Cozy, url).is_err(), "{url}");
    }
}

#[test]
fn an_error_in_a_description_names_the_line_and_never_the_value() {
    let descriptions = [
        ("\ncozy.secret = 31337", "line 2: expected a string"),
        ("cozy = \"31337\"", "line 1: expected"),
        ("cozy.secret = \"31337", "line 1"),
        (
            "[cozy]\nsecrte = \"31337\"",
            "line 2: unknown field `secrte`",
        ),
        ("events.bearer = \"31337\"", "`events`: give either"),
        ("record.permanently_banned_key = '31337'", "64 hex digits"),
        ("freesdn.users = [{ id = 'a' }]", "`freesdn.organization`"),
        (
            "freesdn.users = [{ id = 'a', disposable = true }]",
            "not disposable",
        ),
    ];
    for (description, expected) in descriptions {
        let error = Target::from_toml(description).unwrap_err().to_string();
        assert!(
            error.contains(expected) && !error.contains("31337"),
            "{error}"
        );
    }
}
