//! Once `revoke` has answered, no node admits the user's token, and their sockets are closed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ledger::Id;
use super::{Breach, LONGEST_SILENCE, Verdict};
use crate::log::{Line, Time};

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Entry {
    /// `revoke` has answered 200.
    Revoked {
        user: Id,
        node: usize,
    },
    /// A node has given its verdict on a connection that was begun at `began`.
    Tried {
        user: Id,
        node: usize,
        began: Time,
        admitted: bool,
    },
    /// The user keeps a socket open, for as long as the node lets them.
    Holding {
        user: Id,
        node: usize,
    },
    Closed {
        user: Id,
    },
}

pub(crate) fn check(log: &[Line<Entry>]) -> Verdict {
    let mut verdict = Verdict::default();
    let (mut revoked, mut held) = (BTreeMap::<Id, Time>::new(), BTreeMap::new());
    let (mut admissions, mut attempts) = (0, 0);
    for &Line(time, ref entry) in log {
        match *entry {
            Entry::Revoked { user, .. } => drop(revoked.insert(user, time)),
            Entry::Tried {
                user,
                node,
                began,
                admitted,
            } => match revoked.get(&user).filter(|answered| **answered < began) {
                Some(answered) => {
                    attempts += 1;
                    if admitted {
                        let when = format!("revoked at {answered:.3}, came at {began:.3}");
                        let details = format!("user {user} by node {node} at {time:.3}: {when}");
                        verdict.add(Breach::Admitted, details);
                    }
                }
                None => admissions += usize::from(admitted),
            },
            Entry::Holding { user, node } => drop(held.insert(user, (node, None))),
            Entry::Closed { user } => drop(held.entry(user).and_modify(|it| it.1 = Some(time))),
        }
    }
    for (user, (node, closed)) in held {
        if let Some(answered) = revoked.get(&user)
            && closed.is_none_or(|closed| closed > answered + LONGEST_SILENCE)
        {
            let details = format!("user {user}, revoked at {answered:.3}, stayed on node {node}");
            verdict.add(Breach::Silence, details);
        }
    }
    if admissions == 0 || attempts == 0 {
        let details = "no token was both admitted before its revocation and tried after it";
        verdict.add(Breach::Untested, details.into());
    }
    let count = revoked.len();
    verdict.summary = format!("{count} acknowledged, {attempts} attempts with a revoked token");
    verdict
}
