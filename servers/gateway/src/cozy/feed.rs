//! What Cozy's server publishes to Redis: a doctype, a comma, and JSON.

use std::borrow::Cow;

use isogloss_core::{Event, Json, Op, Skip};
use isogloss_cozy::Cozy;
use isogloss_kit::RedisFeed;
use serde::Deserialize;

/// The domain of the server's own documents, among which are its keys.
const NO_INSTANCE: &str = "<unknown>";

/// `old` is left out, since Cozy's server never shows it to clients.
#[derive(Deserialize)]
struct Change<'a> {
    #[serde(borrow)]
    domain: Cow<'a, str>,
    verb: Verb,
    doc: Json,
}

#[derive(Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum Verb {
    Created,
    Updated,
    Deleted,
    Notified,
}

#[derive(Deserialize)]
struct Document {
    #[serde(rename = "_id")]
    id: Option<String>,
}

pub(super) fn of(cozy: Cozy) -> RedisFeed {
    RedisFeed::channel("realtime:events", move |_, message| read(&cozy, message))
}

fn read(cozy: &Cozy, message: &[u8]) -> Result<Option<Event>, Skip> {
    let parts = str::from_utf8(message)
        .ok()
        .and_then(|text| text.split_once(','));
    let (doctype, json) = parts.ok_or(Skip::new("it is not a doctype, a comma and JSON"))?;
    let change = serde_json::from_str::<Change<'_>>(json);
    let change = change
        .map_err(|_| Skip::new("it is not JSON with a `domain`, a known `verb` and a `doc`"))?;
    if change.domain == NO_INSTANCE {
        return Ok(None);
    }
    let tenant = cozy.tenant_of(&change.domain);
    let tenant = tenant.ok_or(Skip::new("`cozy.hosts` does not name its domain"))?;
    let document = change
        .doc
        .decode::<Document>()
        .ok()
        .filter(|_| change.doc.is_object());
    let document = document.ok_or(Skip::new(
        "its `doc` is no object, or has an `_id` that is no string",
    ))?;
    let op = match change.verb {
        Verb::Created => Op::Create,
        Verb::Updated => Op::Update,
        Verb::Deleted => Op::Delete,
        Verb::Notified => Op::Notify,
    };
    let event = Event::new(doctype)
        .with_tenant(tenant)
        .with_op(op)
        .with_data(change.doc);
    Ok(Some(document.id.into_iter().fold(event, Event::with_id)))
}
