//! Faults in what readers get across their connections.

use crate::Edit::{self, Remove, Replace};

#[track_caller]
fn expect(kinds: &[&str], edits: &[Edit]) {
    crate::expect(kinds, "resume", edits);
}

#[test]
fn a_gap_in_a_history_that_is_large_enough_is_caught() {
    let gap = || Replace("18", "true", "false");
    expect(&["Gap"], &[gap()]);
    expect(&["Gap"], &[gap(), Replace("18", r#""a""#, r#""b""#)]);
}

#[test]
fn a_gap_is_fair_only_past_the_most_that_is_recovered() {
    let gap = |head, next| {
        [
            Replace("18", "true", "false"),
            Replace("18", r#""offset":3"#, head),
            Replace("21", r#""offset":4"#, next),
        ]
    };
    expect(&["Gap"], &gap(r#""offset":303"#, r#""offset":304"#));
    expect(&[], &gap(r#""offset":304"#, r#""offset":305"#));
}

#[test]
fn a_replay_that_skips_an_event_is_caught() {
    // An acknowledged one, an unanswered one, and all under a new epoch.
    expect(&["Hole"], &[Remove("16")]);
    expect(&["Hole"], &[Remove("15")]);
    expect(&["Hole"], &[Replace("18", r#""a""#, r#""b""#)]);
}

#[test]
fn an_acknowledged_event_that_the_history_lacks_is_caught() {
    let renumber = |time| Replace(time, r#""offset":4"#, r#""offset":3"#);
    let head = Replace("18", r#""offset":3"#, r#""offset":2"#);
    let (first, second) = (renumber("21"), renumber("22"));
    expect(
        &["Hole"],
        &[Remove("13"), Remove("16"), head, first, second],
    );
}

#[test]
fn an_event_that_comes_again_on_the_next_connection_is_caught() {
    let again = r#"}}] [18.5,{"read":{"reader":10,"offset":3,"write":3}}]"#;
    expect(&["Duplicate"], &[Replace("18", "}}]", again)]);
    let stored_twice = r#"}}] [23,{"read":{"reader":11,"offset":5,"write":1}}]"#;
    expect(&["Duplicate"], &[Replace("22", "}}]", stored_twice)]);
}

#[test]
fn a_position_that_means_two_events_is_caught() {
    let (two, three) = (r#""write":2"#, r#""write":3"#);
    expect(
        &["Diverged"],
        &[Replace("15", two, three), Replace("16", three, two)],
    );
}

#[test]
fn a_reader_that_ends_behind_is_caught() {
    expect(&["Silence"], &[Remove("22")]);
    expect(&["Silence"], &[Remove("18"), Remove("21")]);
}

#[test]
fn a_close_that_does_not_say_to_try_again_is_caught() {
    expect(&["WrongClose"], &[Replace("7", "3010", "3501")]);
}

#[test]
fn a_run_with_no_recovery_on_another_node_does_not_pass() {
    expect(
        &["Untested"],
        &[Replace("14", r#""node":2"#, r#""node":1"#)],
    );
}
