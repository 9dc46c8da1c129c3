//! `user_data`: merging it, limiting it and storing it.

use std::sync::Arc;

use isogloss_core::storage::Change;
use serde_json::{Map, Value};

use super::key;
use crate::InvalidResource;

const MAX_BYTES: usize = 64 * 1024;
const MAX_DEPTH: usize = 32;
/// Each top-level member is stored under a key of its own.
const MAX_MEMBERS: usize = 1024;
const MAX_NAME_BYTES: usize = 1024;

/// One resource's `user_data` as it is stored: an object as `{}` and its members, and any other
/// value whole.
#[derive(Debug, Default)]
pub(super) struct Stored {
    whole: Value,
    members: Map<String, Value>,
}

impl Stored {
    pub(super) fn set(&mut self, member: Option<String>, value: Option<Value>) {
        match (member, value) {
            (None, value) => self.whole = value.unwrap_or_default(),
            (Some(name), Some(value)) => drop(self.members.insert(name, value)),
            (Some(name), None) => drop(self.members.remove(&name)),
        }
    }

    /// `None` for null.
    pub(super) fn value(&self) -> Option<Arc<Value>> {
        if self.members.is_empty() {
            (!self.whole.is_null()).then(|| Arc::new(self.whole.clone()))
        } else {
            Some(Arc::new(self.members.clone().into()))
        }
    }

    /// The changes that turn this into `value`.
    pub(super) fn changes(&self, id: &str, value: Value) -> Vec<Change> {
        let (whole, members) = match value {
            Value::Object(members) => (Map::new().into(), members),
            other => (other, Map::new()),
        };
        let differing = members
            .iter()
            .filter(|&(name, v)| self.members.get(name) != Some(v));
        let gone = self
            .members
            .keys()
            .filter(|name| !members.contains_key(*name));
        let mut changes: Vec<_> = differing
            .map(|(name, value)| Change::put(key::part(id, name), value.to_string()))
            .chain(gone.map(|name| Change::delete(key::part(id, name))))
            .collect();
        match whole {
            _ if whole == self.whole => {}
            Value::Null => changes.push(Change::delete(key::whole(id))),
            _ => changes.push(Change::put(key::whole(id), whole.to_string())),
        }
        changes
    }
}

/// `current` with `patch` merged in by RFC 7396, if that is within the limits.
pub(crate) fn merged(current: &Value, patch: &Value) -> Result<Value, InvalidResource> {
    let mut value = current.clone();
    merge(&mut value, patch);
    let names = || value.as_object().into_iter().flat_map(Map::keys);
    let problem = if depth(&value) > MAX_DEPTH {
        format!("may nest at most {MAX_DEPTH} levels deep")
    } else if value.to_string().len() > MAX_BYTES {
        format!("may be at most {MAX_BYTES} bytes long")
    } else if names().count() > MAX_MEMBERS || names().any(|name| name.len() > MAX_NAME_BYTES) {
        format!("may have {MAX_MEMBERS} top-level keys of {MAX_NAME_BYTES} bytes at most")
    } else {
        return Ok(value);
    };
    Err(InvalidResource::new("user_data", problem))
}

fn merge(target: &mut Value, patch: &Value) {
    let Value::Object(patch) = patch else {
        return target.clone_from(patch);
    };
    let mut members = match target.take() {
        Value::Object(members) => members,
        _ => Map::new(),
    };
    for (name, value) in patch {
        if value.is_null() {
            members.remove(name);
        } else {
            merge(members.entry(name).or_insert(Value::Null), value);
        }
    }
    *target = members.into();
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(values) => 1 + values.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
