//! The subjects that the node's clients want, which outlive a link.

use std::collections::{BTreeMap, HashSet};
use std::ops::Bound;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::link::NodeId;

#[derive(Default)]
pub(crate) struct Interests {
    wanted: Mutex<Wanted>,
    changed: Notify,
    /// A link, and how many additions are in force on it.
    in_force: watch::Sender<(NodeId, u64)>,
}

#[derive(Default)]
struct Wanted {
    /// How many interests each subject stands for.
    subjects: BTreeMap<String, usize>,
    /// The subjects that came or went since the link last looked.
    changes: HashSet<String>,
    additions: u64,
}

impl Interests {
    pub(crate) fn add(&self, subject: String) {
        let wanted = &mut *self.wanted.lock();
        let count = wanted.subjects.entry(subject.clone()).or_default();
        *count += 1;
        if *count == 1 {
            wanted.additions += 1;
            wanted.changes.insert(subject);
            self.changed.notify_one();
        }
    }

    pub(crate) fn remove(&self, subject: String) {
        let mut wanted = self.wanted.lock();
        match wanted.subjects.get_mut(&subject) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                wanted.subjects.remove(&subject);
                wanted.changes.insert(subject);
                self.changed.notify_one();
            }
        }
    }

    pub(crate) fn any_under(&self, start: &str) -> bool {
        let subjects = &self.wanted.lock().subjects;
        let mut after = subjects.range::<str, _>((Bound::Included(start), Bound::Unbounded));
        after.next().is_some_and(|(it, _)| it.starts_with(start))
    }

    /// Waits until all that is wanted now is in force on `link`.
    pub(crate) async fn settled(&self, link: NodeId) {
        let additions = self.wanted.lock().additions;
        let mut in_force = self.in_force.subscribe();
        let settled = in_force.wait_for(|&(on, count)| on == link && count >= additions);
        settled.await.map(drop).expect("`self` holds the sender");
    }

    /// Each changed subject with whether it is wanted, and the additions so far.
    pub(super) fn take_changes(&self) -> (Vec<(bool, String)>, u64) {
        let wanted = &mut *self.wanted.lock();
        let changes = std::mem::take(&mut wanted.changes).into_iter();
        let changes = changes.map(|subject| (wanted.subjects.contains_key(&subject), subject));
        (changes.collect(), wanted.additions)
    }

    /// Makes all that is wanted count as changed.
    pub(super) fn mark_all(&self) {
        let wanted = &mut *self.wanted.lock();
        wanted.changes = wanted.subjects.keys().cloned().collect();
    }

    pub(super) fn count(&self) -> usize {
        self.wanted.lock().subjects.len()
    }

    /// Says that so many additions are in force on `link`, and waits for the next change.
    pub(super) async fn declare(&self, link: NodeId, additions: u64) {
        self.in_force.send_replace((link, additions));
        self.changed.notified().await;
    }
}
