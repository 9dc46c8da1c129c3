//! Who is to be told of a change.
//!
//! A change of value only marks the resource in its subscribers' [`Outlet`]s, so a slow client
//! skips to the latest. Joining or leaving a filter is queued at once, so none is skipped.

mod filter;
mod outlet;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use indexmap::IndexMap;
use isogloss_core::{CloseReason, Peer};

use filter::Filter;
pub(crate) use outlet::Outlet;

use crate::CommandError;
use crate::criteria::{Budget, Query};
use crate::table::schema::{ALL_FIELDS, Fields};
use crate::table::{Id, Row, Rows};
use crate::wire::Kind;

const MAX_FILTERS: usize = 1024;
/// The memory that all of a connection's criteria may take.
const MAX_FILTER_BYTES: usize = 16 << 20;

#[derive(Debug, Default)]
pub(crate) struct Watchers {
    subscribers: HashMap<Id, Vec<Arc<Outlet>>>,
    /// By connection.
    subscriptions: HashMap<u64, HashSet<Id>>,
    /// By connection and serial.
    filters: BTreeMap<(u64, u64), Filter>,
    /// How torrents' subresources have changed since the last announcement.
    below: IndexMap<(Id, Kind), Fields>,
    has_notices: bool,
    /// By connection, what its filters have cost since then.
    budgets: HashMap<u64, Budget>,
}

impl Watchers {
    pub(crate) fn subscribe(&mut self, outlet: &Arc<Outlet>, id: &Id) {
        let ids = self.subscriptions.entry(outlet.peer().id()).or_default();
        if ids.insert(id.clone()) {
            let subscribers = self.subscribers.entry(id.clone()).or_default();
            subscribers.push(Arc::clone(outlet));
        }
    }

    pub(crate) fn unsubscribe(&mut self, peer: &Peer, id: &str) {
        if let Some(ids) = self.subscriptions.get_mut(&peer.id()) {
            ids.remove(id);
        }
        let Some(subscribers) = self.subscribers.get_mut(id) else {
            return;
        };
        for outlet in subscribers.extract_if(.., |outlet| outlet.peer().id() == peer.id()) {
            outlet.unmark(id, ALL_FIELDS);
        }
        if subscribers.is_empty() {
            self.subscribers.remove(id);
        }
    }

    /// Starts a filter and sends its matches, or replaces one and sends the difference.
    pub(crate) fn set_filter(
        &mut self,
        peer: &Peer,
        serial: u64,
        query: Query,
        rows: &Rows,
    ) -> Result<(), CommandError> {
        let key = (peer.id(), serial);
        let others = self.filters.range((peer.id(), 0)..=(peer.id(), u64::MAX));
        let others = others.filter(|(other, _)| **other != key);
        let bytes: usize = others.clone().map(|(_, other)| other.query.bytes()).sum();
        if others.count() >= MAX_FILTERS || bytes + query.bytes() > MAX_FILTER_BYTES {
            return Err(CommandError::invalid(format!(
                "a connection may hold {MAX_FILTERS} filters, of {MAX_FILTER_BYTES} bytes together"
            )));
        }
        let matches = query.select(rows)?;
        let former = self.filters.remove(&key);
        self.filters
            .insert(key, Filter::start(peer, serial, query, former, matches));
        Ok(())
    }

    pub(crate) fn remove_filter(&mut self, peer: &Peer, serial: u64) {
        self.filters.remove(&(peer.id(), serial));
    }

    pub(crate) fn forget(&mut self, peer: &Peer) {
        for id in self.subscriptions.remove(&peer.id()).unwrap_or_default() {
            self.unsubscribe(peer, &id);
        }
        let its_filters = (peer.id(), 0)..=(peer.id(), u64::MAX);
        self.filters
            .extract_if(its_filters, |_, _| true)
            .for_each(drop);
    }

    /// How many ids and filters are subscribed to.
    pub(crate) fn count(&self) -> usize {
        self.subscriptions.values().map(HashSet::len).sum::<usize>() + self.filters.len()
    }

    /// How many connections would be told if `id` became `row`, or were removed.
    pub(crate) fn concerned(&self, id: &Id, row: Option<&Row>, rows: &Rows) -> usize {
        let subscribers = row.and(self.subscribers.get(id)).into_iter().flatten();
        let mut budget = Budget::default();
        let filters = self.filters.iter().filter(|(_, filter)| {
            let matches = |row| filter.query.matches(row, rows, &mut budget) == Some(true);
            filter.has_member(id) != row.is_some_and(matches)
        });
        let peers = subscribers.map(|outlet| outlet.peer().id());
        peers
            .chain(filters.map(|((peer, _), _)| *peer))
            .collect::<HashSet<_>>()
            .len()
    }

    pub(crate) fn created(&mut self, row: &Row, rows: &Rows) {
        self.retest(row, rows, |query| query.kind() == row.kind);
        self.note_for_torrent(row, ALL_FIELDS);
    }

    pub(crate) fn changed(&mut self, old: &Row, new: &Row, rows: &Rows) {
        let changed = new.difference(old);
        if changed == 0 {
            return;
        }
        // `modified` moves with every change, and no group holds it.
        let pushed = changed & !new.kind.schema().bit("modified");
        if pushed != 0 {
            for outlet in self.subscribers.get(&new.id).into_iter().flatten() {
                outlet.mark(&new.id, pushed);
            }
        }
        self.retest(new, rows, |query| {
            query.kind() == new.kind && query.reads(new.kind, changed)
        });
        if old.torrent_id() == new.torrent_id() {
            self.note_for_torrent(new, changed);
        } else {
            self.note_for_torrent(old, ALL_FIELDS);
            self.note_for_torrent(new, ALL_FIELDS);
        }
    }

    pub(crate) fn removed(&mut self, row: &Row) {
        for outlet in self.subscribers.remove(&row.id).unwrap_or_default() {
            outlet.unmark(&row.id, ALL_FIELDS);
            if let Some(ids) = self.subscriptions.get_mut(&outlet.peer().id()) {
                ids.remove(&row.id);
            }
        }
        for filter in self.filters.values_mut() {
            self.has_notices |= filter.set_member(&row.id, false);
        }
        self.note_for_torrent(row, ALL_FIELDS);
    }

    /// Ends a batch of changes: tells each filter's client who has joined and left.
    pub(crate) fn announce(&mut self, rows: &Rows) {
        for ((torrent_id, kind), changed) in std::mem::take(&mut self.below) {
            if let Some(torrent) = rows.get(&torrent_id) {
                self.retest(torrent, rows, |query| {
                    query.kind() == torrent.kind && query.reads(kind, changed)
                });
            }
        }
        self.budgets.clear();
        if std::mem::take(&mut self.has_notices) {
            self.filters.values_mut().for_each(Filter::announce);
        }
    }

    fn retest(&mut self, row: &Row, rows: &Rows, is_affected: impl Fn(&Query) -> bool) {
        for filter in self.filters.values_mut() {
            if is_affected(&filter.query) {
                let budget = self.budgets.entry(filter.peer.id()).or_default();
                match filter.query.matches(row, rows, budget) {
                    Some(matches) => self.has_notices |= filter.set_member(&row.id, matches),
                    None => filter.peer.close(CloseReason::TryAgain),
                }
            }
        }
    }

    /// A torrent is retested once for a batch, however many of its subresources change.
    fn note_for_torrent(&mut self, row: &Row, changed: Fields) {
        if let Some(torrent_id) = row.torrent_id().filter(|_| !self.filters.is_empty()) {
            *self
                .below
                .entry((torrent_id.clone(), row.kind))
                .or_default() |= changed;
        }
    }
}
