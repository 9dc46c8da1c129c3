//! Every node's rows, and whether it still lives.
//!
//! Time is counted in this node's own renewals, as they come back through the table. So a node that
//! was frozen or cut off blames no other, and no two clocks need agree. A node is ended by the first
//! word of its death in the table, which also settles who reports it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Change;
use super::observer::Subject;
use super::own::Own;
use super::rooms::Rooms;
use super::row::{NodeId, Place, Row, Serial, Slot};
use crate::storage;

/// A node is given up once it has been silent for so many of our renewals.
const LAPSE: u64 = 9;

/// For how many renewals the word of a death is kept, for a node that was only away.
const MOURNING: u64 = 600;

/// A node that has seen no renewal of its own for this long is catching up.
const BEHIND: Duration = Duration::from_millis(2500);

pub(super) struct Leases {
    pub(super) me: NodeId,
    pub(super) rooms: Rooms,
    renewals: u64,
    renewed_at: Instant,
    living: HashMap<NodeId, Living>,
    ended: HashMap<NodeId, Ended>,
}

#[derive(Default)]
struct Living {
    heard: u64,
    has_lease: bool,
    rows: BTreeMap<Serial, Row>,
}

struct Ended {
    since: u64,
    /// Whether it was our word that counted.
    is_ours: bool,
    /// What the table still holds of it.
    slots: HashSet<Slot>,
}

/// What a batch of the table's changes meant.
#[derive(Default)]
pub(super) struct News {
    pub(super) changes: Vec<Change>,
    /// A dead node's subscriptions and connections that are ours to report, the latest first.
    pub(super) orphans: Vec<Arc<Subject>>,
    pub(super) has_lost_own_rows: bool,
    pub(super) was_given_up: bool,
}

impl Leases {
    pub(super) fn new() -> Self {
        Self {
            me: new_id(),
            rooms: Rooms::default(),
            renewals: 0,
            renewed_at: Instant::now(),
            living: HashMap::new(),
            ended: HashMap::new(),
        }
    }

    pub(super) fn apply(&mut self, changes: &[storage::Change], own: &Mutex<Own>) -> News {
        let mut news = News::default();
        let was_behind = self.renewed_at.elapsed() > BEHIND;
        for change in changes {
            let applied = Place::read(change.key()).and_then(|place| match change.value() {
                Some(value) => self.put(place, value, own, &mut news),
                None => {
                    self.delete(place, &mut news);
                    Some(())
                }
            });
            if applied.is_none() {
                tracing::warn!("ignoring a row of presence that cannot be read");
            }
        }
        let is_late = was_behind || news.was_given_up;
        news.changes.iter_mut().for_each(|it| it.is_late = is_late);
        news
    }

    /// The word of each silent node's death, and the removal of what dead ones have left.
    pub(super) fn chores(&self) -> Vec<storage::Change> {
        let silent = (self.living.iter())
            .filter(|(node, it)| **node != self.me && self.renewals - it.heard >= LAPSE)
            .map(|(node, _)| {
                storage::Change::put(Place(*node, Slot::End(self.me)).to_string(), "")
            });
        let remains = self.ended.iter().flat_map(|(node, it)| {
            let age = self.renewals - it.since;
            let is_due = move |slot: &&Slot| match slot {
                Slot::End(_) => age >= MOURNING,
                Slot::Lease | Slot::Row(_) => it.is_ours || age >= LAPSE,
            };
            let due = it.slots.iter().filter(is_due);
            due.map(|slot| storage::Change::delete(Place(*node, *slot).to_string()))
        });
        silent.chain(remains).take(super::keeper::BATCH).collect()
    }

    fn put(&mut self, place: Place, value: &[u8], own: &Mutex<Own>, news: &mut News) -> Option<()> {
        let Place(node, slot) = place;
        if let Some(ended) = self.ended.get_mut(&node) {
            ended.slots.insert(slot);
            return Some(());
        }
        let is_ours = node == self.me;
        if is_ours && slot == Slot::Lease {
            (self.renewals, self.renewed_at) = (self.renewals + 1, Instant::now());
        }
        let living = self.living.entry(node).or_default();
        living.heard = self.renewals;
        match slot {
            Slot::Lease => living.has_lease = true,
            Slot::End(by) => self.end(node, by, news),
            Slot::Row(serial) => {
                let kept = is_ours.then(|| own.lock().constant(serial)).flatten();
                let row = kept.or_else(|| Row::read(value, &self.rooms))?;
                let old = living.rows.get(&serial);
                // A write that got no answer is made again.
                if !matches!(old, Some(Row::Member(_))) {
                    (news.changes).extend(self.rooms.replace(old, Some(&row), is_ours));
                    living.rows.insert(serial, row);
                }
            }
        }
        Some(())
    }

    fn delete(&mut self, Place(node, slot): Place, news: &mut News) {
        if let Some(ended) = self.ended.get_mut(&node) {
            ended.slots.remove(&slot);
            if ended.slots.is_empty() {
                self.ended.remove(&node);
            }
        } else if let Some(living) = self.living.get_mut(&node) {
            if let Slot::Row(serial) = slot {
                let old = living.rows.remove(&serial);
                (news.changes).extend(self.rooms.replace(old.as_ref(), None, node == self.me));
            } else if slot == Slot::Lease {
                // The table was lost, since no node removes its own lease.
                living.has_lease = false;
                news.has_lost_own_rows |= node == self.me;
            }
            if !living.has_lease && living.rows.is_empty() {
                self.living.remove(&node);
            }
        }
    }

    fn end(&mut self, node: NodeId, by: NodeId, news: &mut News) {
        let Living { rows, .. } = self.living.remove(&node).unwrap_or_default();
        let is_ours = by == self.me;
        let mut slots = HashSet::from([Slot::Lease, Slot::End(by)]);
        if is_ours && !rows.is_empty() {
            tracing::warn!("a node has fallen silent, so its clients count as gone");
        }
        for (serial, row) in rows.into_iter().rev() {
            slots.insert(Slot::Row(serial));
            (news.changes).extend(self.rooms.replace(Some(&row), None, is_ours));
            if let (Row::Tracked(subject), true) = (row, is_ours) {
                news.orphans.push(subject);
            }
        }
        let since = self.renewals;
        let ended = Ended {
            since,
            is_ours,
            slots,
        };
        self.ended.insert(node, ended);
        if node == self.me {
            self.me = new_id();
            (news.has_lost_own_rows, news.was_given_up) = (true, true);
        }
    }
}

fn new_id() -> NodeId {
    getrandom::u64().expect("the system has random numbers")
}
