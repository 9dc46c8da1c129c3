//! From an event to its frame. Payloads are copied as text, never rebuilt from a tree.

use std::sync::atomic::{AtomicU64, Ordering};

use isogloss_core::{Encoder, Event, Json, Skip};

use crate::sanitize::{self, Subjects};
use crate::sites::Concern;
use crate::stamp::{Time, Uuid};

/// The fields that `meta` may set to any string, each with what is sent when it does not.
const TEXT_FIELDS: [(&str, &str, &str); 5] = [
    ("category", r#","category":"#, r#""system""#),
    ("priority", r#","priority":"#, r#""normal""#),
    ("source", r#","source":"#, r#""freesdn""#),
    ("correlation_id", r#","correlation_id":"#, "null"),
    ("causation_id", r#","causation_id":"#, "null"),
];

pub(crate) fn frame(
    event: &Event,
    sequence: &AtomicU64,
    frame: &mut Encoder<'_>,
) -> Result<(), Skip> {
    let payload = match event.data().map(Json::as_str) {
        None | Some("null") => "{}",
        Some(object) if object.starts_with('{') => object,
        Some(_) => return Err(Skip::new("a FreeSDN payload must be an object")),
    };
    let meta = event.meta().map(Json::members).transpose();
    let meta = meta.map_err(|_| Skip::new("a name in `meta` is not valid Unicode"))?;
    let field = |wanted: &str, opener: char| {
        let (_, value) = meta.as_ref()?.iter().rfind(|(name, _)| name == wanted)?;
        value.starts_with(opener).then_some(*value)
    };

    frame.push_str(r#"{"type":"event","event":{"id":"#);
    match field("id", '"') {
        Some(id) => frame.push_str(id),
        None => frame.push_json(&Uuid::new())?,
    };
    frame.push_str(r#","event_type":"#);
    frame
        .push_json_str(event.topic())
        .push_str(r#","payload":"#);
    let subjects = sanitize::copy(payload, |run| _ = frame.push_str(run));
    if let Some(concern) = concern(subjects) {
        frame.attach(concern);
    }
    for (name, lead, default) in TEXT_FIELDS {
        let value = field(name, '"').unwrap_or(default);
        frame.push_str(lead).push_str(value);
    }
    frame.push_str(r#","metadata":"#);
    let metadata = field("metadata", '{').unwrap_or("{}");
    sanitize::copy(metadata, |run| _ = frame.push_str(run));
    frame.push_str(r#","organization_id":"#);
    frame.push_json_str(event.tenant());
    frame.push_str(r#","timestamp":"#);
    match field("timestamp", '"') {
        Some(time) => frame.push_str(time),
        None => frame.push_json(&Time::now())?,
    };
    let sequence = sequence.fetch_add(1, Ordering::Relaxed) + 1;
    frame.push_str(r#","sequence":"#).push_json(&sequence)?;
    frame.push_str("}}");
    Ok(())
}

fn concern(subjects: Subjects<'_>) -> Option<Concern> {
    let site = subjects.site_id.and_then(id).map(Concern::Site);
    site.or_else(|| subjects.user_id.and_then(id).map(Concern::User))
}

/// An id that is not a string counts as its text, so that it is never taken for an absent one.
fn id(json: &str) -> Option<String> {
    serde_json::from_str(json).unwrap_or_else(|_| Some(json.to_owned()))
}
