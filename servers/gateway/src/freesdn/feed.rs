//! What FreeSDN's processes publish to Redis: each event whole, and not yet sanitised.

use std::borrow::Cow;

use isogloss_core::{Event, Json, Skip};
use isogloss_kit::RedisFeed;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// What is written out again is the event's `meta`.
#[derive(Deserialize, Serialize)]
struct Published<'a> {
    #[serde(borrow, skip_serializing)]
    event_type: Cow<'a, str>,
    #[serde(skip_serializing)]
    organization_id: Option<String>,
    #[serde(skip_serializing)]
    payload: Option<Json>,
    id: Option<&'a RawValue>,
    timestamp: Option<&'a RawValue>,
    category: Option<&'a RawValue>,
    priority: Option<&'a RawValue>,
    source: Option<&'a RawValue>,
    correlation_id: Option<&'a RawValue>,
    causation_id: Option<&'a RawValue>,
    metadata: Option<&'a RawValue>,
}

pub(super) fn new() -> RedisFeed {
    RedisFeed::pattern("freesdn:events:*", |_, message| read(message))
}

fn read(message: &[u8]) -> Result<Option<Event>, Skip> {
    let published = serde_json::from_slice::<Published<'_>>(message);
    let published = published.map_err(|_| Skip::new("it is not a FreeSDN event in JSON"))?;
    // Such an event is the system's own, whatever its channel says.
    let Some(organization) = &published.organization_id else {
        return Ok(None);
    };
    if published
        .payload
        .as_ref()
        .is_some_and(|payload| !payload.is_object())
    {
        return Err(Skip::new("its `payload` is no object"));
    }
    let meta = Json::encode(&published).map_err(|_| Skip::new("it is nested too deeply"))?;
    let event = Event::new(&published.event_type)
        .with_tenant(organization)
        .with_meta(meta);
    Ok(Some(
        published.payload.into_iter().fold(event, Event::with_data),
    ))
}
