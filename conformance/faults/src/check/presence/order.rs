//! Members who are told of the same join have the same list after it.
//!
//! The broker keeps only the latest change of each member. So a node that is behind may differ from
//! the others about one who has left by then, and about no one else.

use std::collections::{BTreeSet, HashMap};

use super::Entry;
use crate::check::ledger::Id;
use crate::check::{Breach, Verdict};
use crate::log::{Line, Time};

/// How long after a node has let a member go the log may first show it.
const NOTICE: Time = 1.0;

pub(super) fn check(log: &[Line<Entry>], verdict: &mut Verdict) {
    let ends = ends(log);
    let mut lists = HashMap::<Id, BTreeSet<Id>>::new();
    // For each member, who was the first to be told of its join, and their list.
    let mut witnesses = HashMap::new();
    for Line(time, entry) in log {
        if let Entry::Joined { member, list } = entry {
            lists.insert(*member, list.iter().copied().collect());
        }
        let &Entry::Told {
            watcher,
            member,
            joined,
        } = entry
        else {
            continue;
        };
        let Some(list) = lists.get_mut(&watcher) else {
            continue;
        };
        if !joined {
            list.remove(&member);
            continue;
        }
        let stays = |member: &&Id| ends.get(*member).is_none_or(|end| *end > time + NOTICE);
        if !list.insert(member) || !stays(&&member) {
            continue;
        }
        let witness = witnesses.entry(member);
        let (witness, other) = witness.or_insert_with(|| (watcher, list.clone()));
        let disputed = Vec::from_iter(list.symmetric_difference(other).filter(stays));
        if !disputed.is_empty() {
            let details = format!(
                "at {time:.3}, on the join of {member}, \
                 the lists of members {watcher} and {witness} differed in {disputed:?}"
            );
            verdict.add(Breach::Diverged, details);
            // One report is enough for a list that has gone wrong.
            lists.remove(&watcher);
        }
    }
}

/// The first sign that each member has gone, or was given up with its node.
fn ends(log: &[Line<Entry>]) -> HashMap<Id, Time> {
    let mut ends = HashMap::new();
    for Line(time, entry) in log {
        if let Entry::Failed { member, .. }
        | Entry::Left { member }
        | Entry::Cut { member, .. }
        | Entry::Told {
            member,
            joined: false,
            ..
        } = entry
        {
            ends.entry(*member).or_insert(*time);
        }
    }
    ends
}
