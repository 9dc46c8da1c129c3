//! A member is told of each join and leave once and in turn. Once the faults have ended, every list
//! and every node's answer come to hold just those who are connected.

mod order;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::ledger::Id;
use super::{Breach, Verdict, is_fair_close};
use crate::cluster::SIZE;
use crate::log::{Line, Time};

/// How long a list may be wrong about a member, in a cluster that is well.
pub(crate) const LIMIT: Time = 15.0;

const TRY_AGAIN: u16 = 4100;

/// A member is one user with one connection.
#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Entry {
    /// Until this has an outcome, the member may be listed or not.
    Joining {
        member: Id,
        node: usize,
    },
    Joined {
        member: Id,
        list: Vec<Id>,
    },
    /// It was not acknowledged, and has dropped its socket.
    Failed {
        member: Id,
        cause: String,
    },
    Told {
        watcher: Id,
        member: Id,
        joined: bool,
    },
    Left {
        member: Id,
    },
    /// There is no `code` if the member gave up on what it was sent.
    Cut {
        member: Id,
        code: Option<u16>,
        killed: bool,
        cause: String,
    },
    /// What the control API lists. The lists of that node's members are judged along with it.
    Answered {
        node: usize,
        members: Vec<Id>,
    },
}

#[derive(Default)]
struct Room {
    /// Since when no fault has lasted and all nodes have been ready.
    calm: Time,
    members: BTreeMap<Id, Member>,
    /// The nodes whose latest answer was right, or wrong for too long.
    judged: BTreeSet<usize>,
    /// What has been reported, as a node or its member, and whom it was wrong about.
    reported: BTreeSet<(String, Id)>,
    changes: usize,
    leaves_from_elsewhere: usize,
    verdict: Verdict,
}

struct Member {
    node: usize,
    state: State,
    since: Time,
    list: BTreeSet<Id>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Joining,
    Connected,
    Gone,
}

pub(crate) fn check(log: &[Line<Entry>], calm: Time) -> Result<Verdict> {
    let mut room = Room {
        calm,
        ..Room::default()
    };
    for Line(time, entry) in log {
        let entered = room.enter(*time, entry);
        entered.with_context(|| format!("{entry:?} refers to nothing before it"))?;
    }
    let mut verdict = room.verdict;
    order::check(log, &mut verdict);
    if room.leaves_from_elsewhere == 0 {
        let details = "no member was told of a leave on another node";
        verdict.add(Breach::Untested, details.into());
    }
    for node in (0..SIZE).filter(|node| !room.judged.contains(node)) {
        let details = format!("node {node} was not asked until it was right or late");
        verdict.add(Breach::Untested, details);
    }
    let is_join = |line: &&Line<Entry>| matches!(line.1, Entry::Joined { .. });
    verdict.summary = format!(
        "{} of {} joins acknowledged, {} joins and leaves delivered",
        log.iter().filter(is_join).count(),
        room.members.len(),
        room.changes
    );
    Ok(verdict)
}

impl Room {
    fn enter(&mut self, time: Time, entry: &Entry) -> Option<()> {
        match *entry {
            Entry::Joining { member, node } => {
                let joining = Member {
                    node,
                    state: State::Joining,
                    since: time,
                    list: BTreeSet::new(),
                };
                self.members.insert(member, joining);
            }
            Entry::Joined { member, ref list } => {
                let list = self.read_list(&format!("member {member} at {time:.3}"), list);
                self.set(member, State::Connected, time)?.list = list;
            }
            Entry::Told {
                watcher,
                member,
                joined,
            } => self.tell(time, watcher, member, joined)?,
            Entry::Failed { member, .. } | Entry::Left { member } => {
                self.set(member, State::Gone, time)?;
            }
            Entry::Cut {
                member,
                code,
                killed,
                ref cause,
            } => {
                let node = self.set(member, State::Gone, time)?.node;
                if !is_fair_close(code, killed, TRY_AGAIN) {
                    let details = format!("member {member} (node {node}) at {time:.3}: {cause}");
                    self.verdict.add(Breach::WrongClose, details);
                }
            }
            Entry::Answered { node, ref members } => self.judge(time, node, members),
        }
        Some(())
    }

    fn set(&mut self, member: Id, state: State, time: Time) -> Option<&mut Member> {
        let member = self.members.get_mut(&member)?;
        (member.state, member.since) = (state, time);
        Some(member)
    }

    fn read_list(&mut self, holder: &str, members: &[Id]) -> BTreeSet<Id> {
        let mut list = BTreeSet::new();
        for member in members {
            let breach = match list.insert(*member) {
                false => Breach::Duplicate,
                true if !self.members.contains_key(member) => Breach::Invented,
                true => continue,
            };
            let details = format!("member {member} in the list of {holder}");
            self.verdict.add(breach, details);
        }
        list
    }

    fn tell(&mut self, time: Time, id: Id, member: Id, joined: bool) -> Option<()> {
        let origin = self.members.get(&member).map(|it| it.node);
        let watcher = self.members.get_mut(&id)?;
        let node = watcher.node;
        self.changes += 1;
        self.leaves_from_elsewhere += usize::from(!joined && origin != Some(node));
        let is_in_turn = match joined {
            true => watcher.list.insert(member),
            false => watcher.list.remove(&member),
        };
        let (breach, what) = match (origin, is_in_turn, joined) {
            (None, ..) => (Breach::Invented, "came or went, who never tried to join"),
            (_, false, true) => (Breach::Duplicate, "joined, who was listed"),
            (_, false, false) => (Breach::Order, "left, who was not listed"),
            (_, true, _) => return Some(()),
        };
        let details =
            format!("member {id} (node {node}) was told at {time:.3} that {member} {what}");
        self.verdict.add(breach, details);
        Some(())
    }

    fn judge(&mut self, time: Time, node: usize, answer: &[Id]) {
        let answer = self.read_list(&format!("node {node} at {time:.3}"), answer);
        let lists = (self.members.iter())
            .filter(|(_, it)| it.node == node && it.state == State::Connected)
            .map(|(id, it)| (format!("member {id} (node {node})"), &it.list));
        let mut is_settled = true;
        for (holder, list) in lists.chain([(format!("node {node}"), &answer)]) {
            for (id, member) in &self.members {
                let (breach, verb, state) = match (member.state, list.contains(id)) {
                    (State::Gone, true) => (Breach::Ghost, "listed", "gone"),
                    (State::Connected, false) => (Breach::Missing, "lacked", "connected"),
                    _ => continue,
                };
                if time <= member.since.max(self.calm) + LIMIT {
                    is_settled = false;
                } else if self.reported.insert((holder.clone(), *id)) {
                    let Member { node, since, .. } = member;
                    let whom = format!("member {id} (node {node}), {state} since {since:.3}");
                    let details = format!("at {time:.3}, {holder} {verb} {whom}");
                    self.verdict.add(breach, details);
                }
            }
        }
        match is_settled {
            true => self.judged.insert(node),
            false => self.judged.remove(&node),
        };
    }
}
