//! The resources that exist, by id, by kind and by torrent.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{Id, Row};
use crate::wire::Kind;

#[derive(Debug, Default)]
pub(crate) struct Rows {
    by_id: HashMap<Id, Row>,
    by_kind: HashMap<Kind, BTreeSet<Id>>,
    by_torrent: HashMap<Id, BTreeSet<Id>>,
}

impl Rows {
    pub(crate) fn get(&self, id: &str) -> Option<&Row> {
        self.by_id.get(id)
    }

    pub(crate) fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Row> {
        self.all(self.by_kind.get(&kind))
    }

    pub(crate) fn children(&self, torrent_id: &str) -> impl Iterator<Item = &Row> {
        self.all(self.by_torrent.get(torrent_id))
    }

    pub(crate) fn count_children(&self, torrent_id: &str) -> usize {
        self.by_torrent.get(torrent_id).map_or(0, BTreeSet::len)
    }

    pub(crate) fn server(&self) -> Option<&Row> {
        self.of_kind(Kind::Server).next()
    }

    /// Returns the row that it replaces.
    pub(super) fn insert(&mut self, row: Row) -> Option<Row> {
        if let Some(old) = self.by_id.get_mut(&row.id)
            && (old.kind, old.torrent_id()) == (row.kind, row.torrent_id())
        {
            return Some(std::mem::replace(old, row));
        }
        let old = self.remove(&row.id);
        let of_kind = self.by_kind.entry(row.kind).or_default();
        of_kind.insert(row.id.clone());
        if let Some(torrent_id) = row.torrent_id() {
            let siblings = self.by_torrent.entry(torrent_id.clone()).or_default();
            siblings.insert(row.id.clone());
        }
        self.by_id.insert(row.id.clone(), row);
        old
    }

    pub(super) fn remove(&mut self, id: &str) -> Option<Row> {
        let row = self.by_id.remove(id)?;
        self.by_kind.entry(row.kind).or_default().remove(id);
        if let Some(torrent_id) = row.torrent_id()
            && let Some(siblings) = self.by_torrent.get_mut(torrent_id)
        {
            siblings.remove(id);
            if siblings.is_empty() {
                self.by_torrent.remove(torrent_id);
            }
        }
        Some(row)
    }

    fn all<'a>(&'a self, ids: Option<&'a BTreeSet<Id>>) -> impl Iterator<Item = &'a Row> {
        ids.into_iter().flatten().filter_map(|id| self.get(id))
    }
}
