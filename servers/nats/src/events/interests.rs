//! Keeps the node's NATS subscriptions equal to what its clients want.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::Infallible;
use std::ops::Bound;
use std::sync::Arc;

use isogloss_core::Unavailable;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::inbox;
use crate::link::{Link, NodeId};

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
    fn take_changes(&self) -> (Vec<(bool, String)>, u64) {
        let wanted = &mut *self.wanted.lock();
        let changes = std::mem::take(&mut wanted.changes).into_iter();
        let changes = changes.map(|subject| (wanted.subjects.contains_key(&subject), subject));
        (changes.collect(), wanted.additions)
    }
}

pub(super) async fn maintain(link: Arc<Link>) {
    // The link has recorded its own failure.
    let _ = follow_changes(&link).await;
}

async fn follow_changes(link: &Arc<Link>) -> Result<Infallible, Unavailable> {
    let interests = &link.local.interests;
    {
        let wanted = &mut *interests.wanted.lock();
        wanted.changes = wanted.subjects.keys().cloned().collect();
    }
    let mut taps = HashMap::new();
    loop {
        let (changes, additions) = interests.take_changes();
        let mut has_grown = false;
        for (is_wanted, subject) in changes {
            if !is_wanted {
                taps.remove(&subject);
            } else if let Entry::Vacant(entry) = taps.entry(subject) {
                let tap = link.listen(entry.key().clone(), inbox::on_event).await?;
                entry.insert(tap);
                has_grown = true;
            }
        }
        if has_grown {
            link.confirm().await?;
        }
        interests.in_force.send_replace((link.id, additions));
        interests.changed.notified().await;
    }
}
