//! The checker passes the logs of a sound run, and names each fault that is planted in them.

mod presence;
mod resume;

use std::fs;
use std::process::Command;

/// Logs in which things go wrong only as they may. Each line of a log has a time of its own.
const SOUND: [(&str, &str); 7] = [
    ("faults", include_str!("sound/faults.jsonl")),
    ("events", include_str!("sound/events.jsonl")),
    ("revocations", include_str!("sound/revocations.jsonl")),
    ("synapse", include_str!("sound/synapse.jsonl")),
    ("records", include_str!("sound/records.jsonl")),
    ("resume", include_str!("sound/resume.jsonl")),
    ("presence", include_str!("sound/presence.jsonl")),
];

/// A change to the line with this time.
enum Edit {
    Remove(&'static str),
    Replace(&'static str, &'static str, &'static str),
}

use Edit::{Remove, Replace};

/// Checks the sound logs with `edits` made to one, and expects breaches of just these kinds.
#[track_caller]
fn expect(kinds: &[&str], log: &str, edits: &[Edit]) {
    let logs = tempfile::tempdir().unwrap();
    for (name, text) in SOUND {
        let mut lines: Vec<_> = text.lines().map(String::from).collect();
        for edit in edits.iter().filter(|_| name == log) {
            let (Remove(time) | Replace(time, ..)) = edit;
            let start = format!("[{time},");
            let line = lines.iter_mut().find(|it| it.starts_with(&start)).unwrap();
            *line = match edit {
                Remove(_) => String::new(),
                Replace(_, old, new) => {
                    assert!(line.contains(old), "{line}");
                    line.replace(old, new)
                }
            };
        }
        fs::write(logs.path().join(format!("{name}.jsonl")), lines.join("\n")).unwrap();
    }
    let mut checker = Command::new(env!("CARGO_BIN_EXE_isogloss-faults"));
    let output = checker.arg("--check").arg(logs.path()).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    let breaches = report.lines().filter_map(|line| line.strip_prefix("  "));
    let mut found: Vec<_> = breaches.map(|it| it.split(':').next().unwrap()).collect();
    found.dedup();
    assert_eq!(found, kinds, "{report}");
    let status = i32::from(!kinds.is_empty());
    assert_eq!(output.status.code(), Some(status), "{output:?}");
}

#[test]
fn a_sound_run_passes() {
    expect(&[], "", &[]);
}

#[test]
fn a_lost_write_is_caught() {
    expect(&["Lost"], "records", &[Replace("21", r#""chat-0":1,"#, "")]);
    expect(
        &["Lost"],
        "records",
        &[Replace("21", r#""post-0":3"#, r#""post-0":2"#)],
    );
    expect(
        &["Lost"],
        "synapse",
        &[Replace("31", r#""a":2"#, r#""a":1"#)],
    );
}

#[test]
fn a_deleted_resource_that_returns_is_caught() {
    expect(
        &["Lost"],
        "synapse",
        &[Replace("31", r#""a":2"#, r#""a":2,"b":3"#)],
    );
}

#[test]
fn nodes_that_disagree_on_an_unanswered_write_are_caught() {
    expect(
        &["Diverged"],
        "synapse",
        &[Replace("31", r#""a":2"#, r#""a":5"#)],
    );
}

#[test]
fn what_no_one_wrote_is_caught() {
    expect(
        &["Invented"],
        "events",
        &[Replace("18", r#""write":3"#, r#""write":99"#)],
    );
    expect(
        &["Invented"],
        "records",
        &[Replace("21", r#""chat-0":1"#, r#""chat-0":1,"x":1"#)],
    );
}

#[test]
fn a_hole_is_caught() {
    // A whole batch, one event of a batch, and a stored record.
    expect(&["Hole"], "events", &[Remove("7"), Remove("8")]);
    expect(&["Hole"], "events", &[Remove("16")]);
    expect(&["Hole"], "records", &[Replace("7", "[1]", "[]")]);
}

#[test]
fn a_hole_is_caught_though_the_stream_is_closed_later() {
    expect(
        &["Hole"],
        "events",
        &[Replace("9", r#""write":2"#, r#""write":4"#)],
    );
}

#[test]
fn a_stream_that_stays_open_and_says_nothing_is_caught() {
    expect(&["Silence"], "events", &[Remove("16"), Remove("17")]);
    expect(&["Silence"], "events", &[Replace("19", "[19,", "[60,")]);
    expect(&["Silence"], "records", &[Remove("10")]);
    expect(&["Silence"], "synapse", &[Remove("7")]);
    expect(&["Silence"], "synapse", &[Remove("13")]);
}

#[test]
fn a_duplicate_is_caught() {
    expect(
        &["Duplicate"],
        "events",
        &[Replace("18", r#""write":3"#, r#""write":4"#)],
    );
    expect(&["Duplicate"], "records", &[Replace("7", "[1]", "[1,4]")]);
}

#[test]
fn a_wrong_order_is_caught() {
    // Within a batch, across nodes, and of a key's values.
    let (first, second) = (r#""part":0"#, r#""part":1"#);
    expect(
        &["Order"],
        "events",
        &[Replace("7", first, second), Replace("8", second, first)],
    );
    let acknowledged = Replace("12", "failed", "acknowledged");
    let rest = r#"}}] [18.5,{"received":{"stream":10,"write":3,"part":1}}]"#;
    expect(
        &["Order"],
        "events",
        &[acknowledged, Replace("18", "}}]", rest)],
    );
    let (one, two) = (r#""write":1"#, r#""write":2"#);
    expect(
        &["Silence", "Order"],
        "synapse",
        &[Replace("4", one, two), Replace("7", two, one)],
    );
}

#[test]
fn a_close_that_does_not_say_to_try_again_is_caught() {
    expect(&["WrongClose"], "events", &[Replace("19", "1013", "1000")]);
    expect(
        &["WrongClose"],
        "records",
        &[Replace("12", "true", "false")],
    );
}

#[test]
fn a_revoked_token_that_is_admitted_is_caught() {
    expect(
        &["Admitted"],
        "revocations",
        &[Replace("6", "false", "true")],
    );
}

#[test]
fn a_revoked_user_who_stays_connected_is_caught() {
    expect(&["Silence"], "revocations", &[Remove("5")]);
    expect(&["Silence"], "revocations", &[Replace("5", "[5,", "[50,")]);
}

#[test]
fn a_late_recovery_is_caught() {
    expect(
        &["Unready"],
        "faults",
        &[Replace("34.9", "[34.9,", "[35.1,")],
    );
    let unready = Replace("34.9", r#"{"node":1}"#, r#"{"node":2}"#);
    expect(&["Unready"], "faults", &[unready]);
}

#[test]
fn a_ready_node_that_takes_no_writes_is_caught() {
    expect(
        &["Stuck"],
        "faults",
        &[Replace("40", "[]", r#"["records on node 1"]"#)],
    );
}

#[test]
fn a_workload_that_was_left_out_is_not_judged() {
    // With an earlier calm, a ghost in the sound log of presence is overdue.
    let calm = || Replace("34.9", "[34.9,", "[21,");
    expect(&["Ghost"], "faults", &[calm()]);
    let left_out = Replace("1", "[1,", r#"[0,{"left_out":"presence"}] [1,"#);
    expect(&[], "faults", &[calm(), left_out]);
}

#[test]
fn a_run_that_shows_nothing_does_not_pass() {
    expect(&["Untested"], "faults", &[Remove("50")]);
    expect(&["Untested"], "revocations", &[Remove("6")]);
}
