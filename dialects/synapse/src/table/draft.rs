//! Turning a batch of edits into stored changes.

use std::collections::BTreeSet;

use foldhash::HashMap;
use indexmap::IndexMap;
use isogloss_core::storage::Change;
use serde_json::{Map, Value};

use super::{Id, Row, State, key, parse_patch, user_data};
use crate::wire::{Kind, Server};
use crate::{InvalidResource, encode};

/// The id of the server resource that stands in until the application writes its own.
///
/// It is the same on every node and in every release, so that publishers can rely on it.
pub(super) const DEFAULT_SERVER_ID: &str = "0.1.0-isoglossgateway";

/// Edits that are not stored yet. Each sees those before it, and one that fails leaves no trace.
pub(crate) struct Draft<'a> {
    state: &'a State,
    /// `None` for a resource that has been removed.
    edited: HashMap<Id, Option<Row>>,
    /// The resources that were given each torrent as theirs. They may have moved on since.
    adopted: HashMap<Id, Vec<Id>>,
    /// For each resource touched, the fields that have keys of their own.
    field_keys: HashMap<Id, BTreeSet<&'a str>>,
    server: Option<Id>,
    user_data: IndexMap<Id, Value>,
    changes: Vec<Change>,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(state: &'a State) -> Self {
        Self {
            state,
            edited: HashMap::default(),
            adopted: HashMap::default(),
            field_keys: HashMap::default(),
            server: state.rows.server().map(|row| row.id.clone()),
            user_data: IndexMap::new(),
            changes: Vec::new(),
        }
    }

    pub(crate) fn get(&self, id: &str) -> Option<&Row> {
        match self.edited.get(id) {
            Some(edited) => edited.as_ref(),
            None => self.state.rows.get(id),
        }
    }

    pub(crate) fn server_id(&self) -> Option<Id> {
        self.server.clone()
    }

    /// Adds or replaces a whole resource.
    pub(crate) fn put(
        &mut self,
        kind: Kind,
        id: &str,
        data: &Map<String, Value>,
    ) -> Result<(), InvalidResource> {
        let row = Row::parse(kind, id, data)?;
        self.check_kind(kind, id)?;
        if let Some(initial) = given_user_data(data).filter(|_| self.user_data(id).is_null()) {
            self.merge_user_data(id, initial)?;
        }
        let stored = Change::put(key::whole(id), encode::stored(&row));
        self.changes.push(stored);
        self.clear_field_keys(&row.id);
        if kind == Kind::Server
            && let Some(former) = self.server.replace(row.id.clone())
            && former != row.id
        {
            self.remove(&former);
        }
        self.keep(row);
        Ok(())
    }

    /// Sets some fields, and merges `user_data` if that is among them.
    pub(crate) fn update(
        &mut self,
        id: &str,
        data: &Map<String, Value>,
    ) -> Result<(), InvalidResource> {
        let unknown = || InvalidResource::new("id", "names no resource");
        let old = self.get(id).ok_or_else(unknown)?;
        let patch = parse_patch(old.kind, id, data)?;
        let row = old.patched(patch.clone());
        if let Some(patch) = given_user_data(data) {
            self.merge_user_data(id, patch)?;
        }
        for (at, cell) in patch {
            let name = row.kind.schema().fields[at].name;
            self.field_keys(&row.id).insert(name);
            let stored = Change::put(key::part(id, name), encode::json(&cell));
            self.changes.push(stored);
        }
        self.keep(row);
        Ok(())
    }

    /// Removes a resource, if it is there, and a torrent's files, peers and trackers with it.
    pub(crate) fn remove(&mut self, id: &str) {
        let Some(row) = self.get(id) else { return };
        let id = row.id.clone();
        if row.kind == Kind::Torrent {
            let earlier = self.state.rows.children(&id).map(|child| child.id.clone());
            for child in earlier.chain(self.adopted.remove(&id).unwrap_or_default()) {
                if self.get(&child).and_then(Row::torrent_id) == Some(&id) {
                    self.remove(&child);
                }
            }
        }
        self.changes.push(Change::delete(key::whole(&id)));
        self.clear_field_keys(&id);
        self.server.take_if(|server| *server == id);
        self.user_data.insert(id.clone(), Value::Null);
        self.edited.insert(id, None);
    }

    /// Refuses an id that belongs to a resource of another kind.
    pub(crate) fn check_kind(&self, kind: Kind, id: &str) -> Result<(), InvalidResource> {
        match self.get(id).filter(|row| row.kind != kind) {
            Some(row) => Err(InvalidResource::new(
                "id",
                format!("names a {}", row.kind.name()),
            )),
            None => Ok(()),
        }
    }

    /// Drops the `user_data` of resources that do not exist.
    pub(super) fn drop_orphaned_user_data(&mut self) {
        for id in self.state.user_data.keys() {
            if self.get(id).is_none() {
                self.user_data.insert(id.clone(), Value::Null);
            }
        }
    }

    /// Stores the default server whole along with any other change, which may be a part of it.
    pub(super) fn save_default_server(&mut self) {
        let has_changes = !self.changes.is_empty() || !self.user_data.is_empty();
        if let Some(row) = self.get(DEFAULT_SERVER_ID).filter(|_| has_changes) {
            let stored = Change::put(key::whole(DEFAULT_SERVER_ID), encode::stored(row));
            self.changes.push(stored);
        }
    }

    /// The changes to the table of resources, and those to the table of `user_data`.
    pub(super) fn finish(mut self) -> Result<(Vec<Change>, Vec<Change>), InvalidResource> {
        if self.server.is_none() {
            let server = super::to_object(&Server::new(DEFAULT_SERVER_ID))?;
            self.put(Kind::Server, DEFAULT_SERVER_ID, &server)?;
        }
        let (stored, nothing) = (&self.state.user_data, user_data::Stored::default());
        let changes =
            |(id, value): (Id, _)| stored.get(&id).unwrap_or(&nothing).changes(&id, value);
        let user_data = self.user_data.into_iter().flat_map(changes).collect();
        Ok((self.changes, user_data))
    }

    fn keep(&mut self, row: Row) {
        if let Some(torrent_id) = row.torrent_id() {
            let children = self.adopted.entry(torrent_id.clone()).or_default();
            children.push(row.id.clone());
        }
        self.edited.insert(row.id.clone(), Some(row));
    }

    pub(crate) fn user_data(&self, id: &str) -> Value {
        let stored = || self.state.user_data_of(id).as_deref().cloned();
        self.user_data
            .get(id)
            .cloned()
            .or_else(stored)
            .unwrap_or_default()
    }

    fn merge_user_data(&mut self, id: &str, patch: &Value) -> Result<(), InvalidResource> {
        let merged = user_data::merged(&self.user_data(id), patch)?;
        self.user_data.insert(id.into(), merged);
        Ok(())
    }

    fn field_keys(&mut self, id: &Id) -> &mut BTreeSet<&'a str> {
        let stored = self.state.stored.get(id).into_iter();
        let names = stored.flat_map(|stored| stored.fields.keys().map(String::as_str));
        self.field_keys
            .entry(id.clone())
            .or_insert_with(|| names.collect())
    }

    fn clear_field_keys(&mut self, id: &Id) {
        for name in std::mem::take(self.field_keys(id)) {
            self.changes.push(Change::delete(key::part(id, name)));
        }
    }
}

fn given_user_data(data: &Map<String, Value>) -> Option<&Value> {
    data.get("user_data").filter(|value| !value.is_null())
}
