//! The keys of both stored tables: `["id"]` for a whole value, and `["id","name"]` for one part.
//!
//! Parts have keys of their own so that two nodes can change different ones at once.

use super::Id;

pub(super) fn whole(id: &str) -> String {
    serde_json::json!([id]).to_string()
}

pub(super) fn part(id: &str, name: &str) -> String {
    serde_json::json!([id, name]).to_string()
}

pub(super) fn parse(key: &str) -> Option<(Id, Option<String>)> {
    let mut names = serde_json::from_str::<Vec<String>>(key).ok()?.into_iter();
    Some((names.next()?.into(), names.next()))
}
