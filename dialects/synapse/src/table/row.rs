//! A resource as the table holds it.

use std::sync::{Arc, OnceLock};

use isogloss_core::Event;
use serde_json::{Map, Value};

use super::schema::{ALL_FIELDS, Fields, USER_DATA};
use super::{Cell, Id};
use crate::wire::{Kind, Resource};
use crate::{InvalidResource, encode};

/// One state of a resource. It never changes, so what is encoded for one client serves all.
#[derive(Debug)]
pub(crate) struct Row {
    pub(crate) id: Id,
    pub(crate) kind: Kind,
    /// In the schema's order.
    pub(crate) cells: Arc<[Cell]>,
    pub(crate) user_data: Option<Arc<Value>>,
    complete: OnceLock<String>,
    /// The entries for the first set of fields that was asked for: the one that prompt clients need.
    partial: OnceLock<(Fields, Vec<String>)>,
}

/// New values, each with its field's place in the schema.
pub(crate) type Patch = Vec<(usize, Cell)>;

impl Row {
    pub(crate) fn new(
        id: Id,
        kind: Kind,
        cells: Arc<[Cell]>,
        user_data: Option<Arc<Value>>,
    ) -> Self {
        Self {
            id,
            kind,
            cells,
            user_data,
            complete: OnceLock::new(),
            partial: OnceLock::new(),
        }
    }

    /// Reads a complete resource, apart from its `user_data`.
    pub(crate) fn parse(
        kind: Kind,
        id: &str,
        data: &Map<String, Value>,
    ) -> Result<Self, InvalidResource> {
        if id.is_empty() || id.len() > Event::MAX_NAME_BYTES {
            let problem = format!("must be 1 to {} bytes long", Event::MAX_NAME_BYTES);
            return Err(InvalidResource::new("id", problem));
        }
        let fields = kind.schema().fields;
        let mut cells = vec![Cell::Null; fields.len()];
        for (at, cell) in parse_patch(kind, id, data)? {
            cells[at] = cell;
        }
        let mut filled = fields.iter().zip(&cells);
        match filled.find(|(field, cell)| !field.is_nullable && **cell == Cell::Null) {
            Some((field, _)) => Err(InvalidResource::new(field.name, "is missing")),
            None => Ok(Self::new(id.into(), kind, cells.into(), None)),
        }
    }

    pub(crate) fn patched(&self, patch: Patch) -> Self {
        let mut cells = Arc::clone(&self.cells);
        for (at, cell) in patch {
            Arc::make_mut(&mut cells)[at] = cell;
        }
        Self::new(self.id.clone(), self.kind, cells, self.user_data.clone())
    }

    pub(crate) fn cell(&self, name: &str) -> Option<&Cell> {
        self.cells.get(self.kind.schema().position(name)?)
    }

    pub(crate) fn torrent_id(&self) -> Option<&Id> {
        self.cell("torrent_id")?.as_text()
    }

    pub(crate) fn user_data(&self) -> &Value {
        self.user_data.as_deref().unwrap_or(&Value::Null)
    }

    /// The fields in which this differs from another state of the same resource.
    pub(crate) fn difference(&self, other: &Self) -> Fields {
        let pairs = self.cells.iter().zip(other.cells.iter()).enumerate();
        let cells: Fields = pairs.map(|(at, (a, b))| Fields::from(a != b) << at).sum();
        let has_same_data = self.user_data == other.user_data;
        cells | if has_same_data { 0 } else { USER_DATA }
    }

    /// The complete resource, as JSON.
    pub(crate) fn complete(&self) -> &str {
        self.complete
            .get_or_init(|| encode::entry(self, ALL_FIELDS))
    }

    /// Hands `take` the JSON of each entry that a client needs to learn of `changed`.
    pub(crate) fn entries(&self, changed: Fields, mut take: impl FnMut(&str)) {
        let encode = || match self.kind.schema().groups_for(changed) {
            Some(groups) => groups.iter().map(|&g| encode::entry(self, g)).collect(),
            None => vec![self.complete().to_owned()],
        };
        match self.partial.get_or_init(|| (changed, encode())) {
            (fields, entries) if *fields == changed => entries.iter().for_each(|e| take(e)),
            _ => encode().iter().for_each(|entry| take(entry)),
        }
    }

    pub(crate) fn to_resource(&self) -> Resource {
        serde_json::from_str(self.complete()).expect("the schema admits only what the types hold")
    }
}

/// Reads some of a resource's fields, apart from its `user_data`.
pub(crate) fn parse_patch(
    kind: Kind,
    id: &str,
    data: &Map<String, Value>,
) -> Result<Patch, InvalidResource> {
    let schema = kind.schema();
    let mut patch = Vec::with_capacity(data.len());
    for (name, value) in data {
        let problem = match (name.as_str(), schema.position(name)) {
            (_, Some(at)) => {
                patch.push((at, Cell::parse(&schema.fields[at], value)?));
                continue;
            }
            ("id", _) if value != id => "differs from the resource's id".to_owned(),
            ("type", _) if value != schema.name => format!("must be {}", schema.name),
            ("id" | "type" | "user_data", _) => continue,
            _ => format!("is not a field of a {}", schema.name),
        };
        return Err(InvalidResource::new(name, problem));
    }
    Ok(patch)
}
