//! Writing resources as JSON, with exactly the keys that clients know.

use serde::Serialize;

use crate::table::Row;
use crate::table::schema::{Fields, USER_DATA};

/// An `UPDATE_RESOURCES` message, put together from entries that are encoded already.
pub(crate) struct Updates {
    text: String,
    entries: usize,
}

impl Updates {
    pub(crate) fn new(serial: Option<u64>) -> Self {
        let serial = json(&serial);
        let text = format!(r#"{{"type":"UPDATE_RESOURCES","serial":{serial},"resources":["#);
        Self { text, entries: 0 }
    }

    pub(crate) fn push(&mut self, entry: &str) {
        if self.entries > 0 {
            self.text.push(',');
        }
        self.text.push_str(entry);
        self.entries += 1;
    }

    pub(crate) fn entries(&self) -> usize {
        self.entries
    }

    pub(crate) fn bytes(&self) -> usize {
        self.text.len()
    }

    pub(crate) fn finish(self) -> String {
        self.text + "]}"
    }
}

/// An object of `id`, `type` and `fields`.
pub(crate) fn entry(row: &Row, fields: Fields) -> String {
    let schema = row.kind.schema();
    let mut text = format!(r#"{{"id":{},"type":"{}""#, json(&row.id), schema.name);
    let mut push = |name: &str, value: String| text.extend([",\"", name, "\":", &value]);
    for (at, (field, cell)) in schema.fields.iter().zip(row.cells.iter()).enumerate() {
        if fields & (1 << at) != 0 {
            push(field.name, json(cell));
        }
    }
    if fields & USER_DATA != 0 {
        push("user_data", json(row.user_data()));
    }
    text + "}"
}

/// The resource without its `user_data`, which is stored apart.
pub(crate) fn stored(row: &Row) -> String {
    entry(row, !USER_DATA)
}

pub(crate) fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the table holds only what has a JSON form")
}
