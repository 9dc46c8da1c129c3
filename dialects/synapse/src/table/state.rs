//! The table in memory. It changes only as the storage says, and tells the watchers when it does.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use isogloss_core::storage::{Change, Replica};
use parking_lot::RwLock;
use serde_json::Value;
use tokio::sync::Notify;

use super::{Cell, Id, Row, Rows, key, user_data};
use crate::watch::Watchers;
use crate::wire::Kind;

/// Whatever tells a client about the table is queued under this lock, so that no message
/// overtakes one about an earlier state.
#[derive(Debug, Default)]
pub(crate) struct State {
    pub(crate) rows: Rows,
    pub(crate) watchers: Watchers,
    pub(super) stored: HashMap<Id, Stored>,
    pub(super) user_data: HashMap<Id, user_data::Stored>,
}

/// A resource as it was last written whole, and the fields that were set since. They may be
/// loaded in any order.
#[derive(Debug, Default)]
pub(super) struct Stored {
    whole: Option<Row>,
    pub(super) fields: BTreeMap<String, Value>,
}

#[derive(Debug, Default)]
pub(super) struct Live {
    pub(super) state: RwLock<State>,
    pub(super) changed: Notify,
}

pub(super) struct ResourceReplica(pub(super) Arc<Live>);
pub(super) struct UserDataReplica(pub(super) Arc<Live>);

/// A stored change, parsed before the lock is taken.
struct Parsed {
    id: Id,
    part: Option<String>,
    value: Option<Value>,
}

impl Replica for ResourceReplica {
    fn apply(&self, changes: &[Change]) {
        let mut changes = parse(changes);
        let mut state = self.0.state.write();
        // Fields that were set together change together, but every creation and removal shows.
        for run in changes.chunk_by_mut(|a, b| a.id == b.id && b.part.is_some()) {
            state.apply_to_resource(run);
        }
        let State { rows, watchers, .. } = &mut *state;
        watchers.announce(rows);
        self.0.changed.notify_waiters();
    }
}

impl Replica for UserDataReplica {
    fn apply(&self, changes: &[Change]) {
        let mut changes = parse(changes);
        let mut state = self.0.state.write();
        for run in changes.chunk_by_mut(|a, b| a.id == b.id) {
            state.apply_to_user_data(run);
        }
        let State { rows, watchers, .. } = &mut *state;
        watchers.announce(rows);
    }
}

impl State {
    pub(super) fn user_data_of(&self, id: &str) -> Option<Arc<Value>> {
        match self.rows.get(id) {
            Some(row) => row.user_data.clone(),
            None => self.user_data.get(id)?.value(),
        }
    }

    fn apply_to_resource(&mut self, run: &mut [Parsed]) {
        let id = run[0].id.clone();
        let stored = self.stored.entry(id.clone()).or_default();
        for change in run {
            match (change.part.take(), change.value.take()) {
                (None, value) => stored.whole = value.and_then(|value| read_row(&id, &value)),
                (Some(name), Some(value)) => drop(stored.fields.insert(name, value)),
                (Some(name), None) => drop(stored.fields.remove(&name)),
            }
        }
        let mut row = stored.row();
        if row.is_none() && stored.fields.is_empty() {
            self.stored.remove(&id);
        }
        if let Some(row) = &mut row {
            row.user_data = self.user_data_of(&id);
        }
        self.replace(&id, row);
    }

    fn apply_to_user_data(&mut self, run: &mut [Parsed]) {
        let id = run[0].id.clone();
        let stored = self.user_data.entry(id.clone()).or_default();
        for change in run {
            stored.set(change.part.take(), change.value.take());
        }
        let value = stored.value();
        if value.is_none() {
            self.user_data.remove(&id);
        }
        if let Some(old) = self.rows.get(&id) {
            let row = Row::new(old.id.clone(), old.kind, old.cells.clone(), value);
            self.replace(&id, Some(row));
        }
    }

    fn replace(&mut self, id: &str, row: Option<Row>) {
        let old = match row {
            Some(row) => self.rows.insert(row),
            None => self.rows.remove(id),
        };
        match (old, self.rows.get(id)) {
            (Some(old), Some(new)) if old.kind == new.kind => {
                self.watchers.changed(&old, new, &self.rows);
            }
            (old, new) => {
                if let Some(old) = old {
                    self.watchers.removed(&old);
                }
                if let Some(new) = new {
                    self.watchers.created(new, &self.rows);
                }
            }
        }
    }
}

impl Stored {
    fn row(&self) -> Option<Row> {
        let whole = self.whole.as_ref()?;
        let schema = whole.kind.schema();
        let patch = self.fields.iter().filter_map(|(name, value)| {
            let at = schema.position(name)?;
            Some((at, Cell::parse(&schema.fields[at], value).ok()?))
        });
        Some(whole.patched(patch.collect()))
    }
}

fn parse(changes: &[Change]) -> Vec<Parsed> {
    let parse_one = |change: &Change| {
        let (id, part) = key::parse(change.key())?;
        let value = change.value().map(|json| serde_json::from_slice(json));
        let value = value.transpose().ok()?;
        Some(Parsed { id, part, value })
    };
    let parsed = changes
        .iter()
        .filter_map(|change| parse_one(change).or_else(|| unreadable(change.key())));
    parsed.collect()
}

fn read_row(id: &str, value: &Value) -> Option<Row> {
    let read = || {
        Row::parse(
            Kind::named(value["type"].as_str()?)?,
            id,
            value.as_object()?,
        )
        .ok()
    };
    read().or_else(|| unreadable(id))
}

fn unreadable<T>(key: &str) -> Option<T> {
    tracing::warn!(?key, "ignoring a stored Synapse entry that cannot be read");
    None
}
