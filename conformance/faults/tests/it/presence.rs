//! Faults in what members are told, and in whom nodes list.

use crate::Edit::{self, Remove, Replace};

#[track_caller]
fn expect(kinds: &[&str], edits: &[Edit]) {
    crate::expect(kinds, "presence", edits);
}

#[test]
fn a_ghost_is_caught() {
    // In a node's answer, one whose join failed, and in a member's list.
    expect(&["Ghost"], &[Replace("53", "[1,2]", "[1,2,3]")]);
    expect(&["Ghost"], &[Replace("53", "[1,2]", "[1,2,4]")]);
    expect(&["Ghost"], &[Remove("49.6")]);
}

#[test]
fn a_ghost_that_goes_late_is_caught() {
    expect(&["Ghost"], &[Replace("49", "[49,", "[50,")]);
}

#[test]
fn a_missing_member_is_caught() {
    expect(&["Missing"], &[Replace("53", "[1,2]", "[1]")]);
    let dropped = r#"}}] [50,{"told":{"watcher":2,"member":1,"joined":false}}]"#;
    expect(&["Missing"], &[Replace("49.6", "}}]", dropped)]);
}

#[test]
fn a_doubled_member_is_caught() {
    let again = r#"}}] [5.5,{"told":{"watcher":1,"member":2,"joined":true}}]"#;
    expect(&["Duplicate"], &[Replace("5", "}}]", again)]);
    expect(&["Duplicate"], &[Replace("4", "[1,2]", "[1,2,2]")]);
    expect(&["Duplicate"], &[Replace("53", "[1,2]", "[1,2,2]")]);
}

#[test]
fn a_leave_out_of_turn_is_caught() {
    expect(&["Order"], &[Remove("14")]);
}

#[test]
fn a_member_who_never_joined_is_caught() {
    expect(&["Invented"], &[Replace("53", "[1,2]", "[1,2,9]")]);
    let stranger = r#"}}] [54,{"told":{"watcher":1,"member":9,"joined":true}}]"#;
    expect(&["Invented"], &[Replace("53", "}}]", stranger)]);
}

#[test]
fn joins_in_another_order_are_caught() {
    let late = r#"}}] [19.5,{"told":{"watcher":2,"member":3,"joined":true}}]"#;
    expect(&["Diverged"], &[Remove("9"), Replace("19", "}}]", late)]);
}

#[test]
fn a_node_that_is_behind_may_pass_over_a_visit_that_has_ended() {
    let late = r#"}}] [18.5,{"told":{"watcher":1,"member":4,"joined":false}}]"#;
    let leave = Replace("18", "}}]", late);
    expect(&[], &[Remove("13"), Remove("14"), Remove("15"), leave]);
}

#[test]
fn a_close_that_does_not_say_to_try_again_is_caught() {
    expect(&["WrongClose"], &[Replace("27", "4100", "4009")]);
}

#[test]
fn a_run_that_never_sees_a_node_settle_does_not_pass() {
    expect(&["Untested"], &[Remove("53")]);
    expect(&["Untested"], &[Remove("51")]);
}

#[test]
fn a_run_with_no_leave_from_another_node_does_not_pass() {
    let node_0 = |time, node| Replace(time, node, r#""node":0"#);
    let (one, two) = (r#""node":1"#, r#""node":2"#);
    expect(
        &["Untested"],
        &[node_0("3", one), node_0("6", two), node_0("10", two)],
    );
}
