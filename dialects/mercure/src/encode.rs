//! Writing updates, and the ids that clients resume from.

use std::borrow::Cow;
use std::time::Duration;

use isogloss_core::history::Position;
use isogloss_core::http::ServerEvent;
use isogloss_core::{Encoder, Event, Json, Message, Skip};
use serde::{Deserialize, Serialize};

use crate::dialect::NAME;

/// Starts every id that the hub makes, and no publisher's.
pub(crate) const POSITION_SIGN: char = '#';

/// The type of the event that tells a client that it has missed updates for good.
pub(crate) const GAP: &str = "isogloss-gap";

/// Attached to an update that needs no right to its topic.
pub(crate) struct Public;

/// The `meta` of an update that was posted to the hub.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Meta {
    pub(crate) public: bool,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub(crate) kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) retry: Option<u64>,
}

pub(crate) fn update(event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
    if event.data().is_none() && !event.bytes().is_empty() {
        return Err(Skip::new("an event stream carries no binary data"));
    }
    let meta = match event.meta() {
        Some(meta) if is_posted(event) => meta.decode().unwrap_or_default(),
        _ => Meta {
            public: event.is_public(),
            ..Meta::default()
        },
    };
    if meta.public {
        frame.attach(Public);
    }
    let data = event.data().map(text).unwrap_or_default();
    let generated = || event.position_in(NAME).map(|at| id_of(at).into());
    let id = own_id(event).map(Cow::from).or_else(generated);
    let mut update = ServerEvent::new().with_data(&data);
    if let Some(id) = &id {
        update = update.with_id(id);
    }
    if let Some(kind) = &meta.kind {
        update = update.with_type(kind);
    }
    if let Some(millis) = meta.retry {
        update = update.with_retry(Duration::from_millis(millis));
    }
    frame.push_server_event(update);
    Ok(())
}

/// Gives the client a cursor, and fires no event.
pub(crate) fn mark(at: Position) -> Message {
    ServerEvent::new().with_id(&id_of(at)).into()
}

pub(crate) fn gap(refused_cursor: &str, at: Position) -> Message {
    let event = ServerEvent::new().with_type(GAP).with_data(refused_cursor);
    event.with_id(&id_of(at)).into()
}

/// The id that its publisher chose. That of an outside event names a thing, and is no cursor.
pub(crate) fn own_id(event: &Event) -> Option<&str> {
    event.id().filter(|_| is_posted(event))
}

pub(crate) fn id_of(at: Position) -> String {
    format!("{POSITION_SIGN}{at}")
}

pub(crate) fn position_of(id: &str) -> Option<Position> {
    id.strip_prefix(POSITION_SIGN)?.parse().ok()
}

fn is_posted(event: &Event) -> bool {
    event.dialect() == Some(NAME)
}

/// A JSON string's own text, or else the JSON text.
fn text(data: &Json) -> Cow<'_, str> {
    let string = data.as_str().starts_with('"').then(|| data.decode().ok());
    string.flatten().map_or(data.as_str().into(), Cow::Owned)
}
