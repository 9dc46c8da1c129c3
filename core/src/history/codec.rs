//! Events as bytes, which is how logs hold them: in a third of the memory, and ready to be stored.

use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

use super::FORMAT;
use crate::storage::StorageError;
use crate::{Bytes, ConnectionId, Event, Json, Op};

/// An encoded event.
pub(super) type Body = Arc<[u8]>;

/// Bytes that are written as such, and not as a list of numbers.
#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct Raw<'a>(pub(super) &'a [u8]);

/// The fields of a [`Body`], in place.
#[derive(Serialize, Deserialize)]
pub(super) struct Fields<'a> {
    tenant: &'a str,
    topic: &'a str,
    alternates: Vec<&'a str>,
    id: Option<&'a str>,
    op: Op,
    data: Option<&'a str>,
    old: Option<&'a str>,
    meta: Option<&'a str>,
    to: Option<Vec<&'a str>>,
    bytes: Raw<'a>,
    dialect: Option<&'a str>,
    without: Option<&'a str>,
    sender: Option<ConnectionId>,
    position: Option<u64>,
}

impl<'a> Fields<'a> {
    pub(super) fn of(event: &'a Event) -> Self {
        let users = event.audience();
        Self {
            tenant: event.tenant(),
            topic: event.topic(),
            alternates: event.topics().skip(1).collect(),
            id: event.id(),
            op: event.op(),
            data: event.data().map(Json::as_str),
            old: event.old().map(Json::as_str),
            meta: event.meta().map(Json::as_str),
            to: users.map(|users| users.iter().map(String::as_str).collect()),
            bytes: Raw(event.bytes()),
            dialect: event.dialect(),
            without: event.excluded_dialect(),
            sender: event.excluded_connection(),
            position: event.position(),
        }
    }

    pub(super) fn read(body: &'a [u8]) -> Result<Self, StorageError> {
        rmp_serde::from_slice(body).map_err(damaged)
    }

    pub(super) fn write(&self, scratch: &mut Vec<u8>) -> Body {
        scratch.clear();
        append(scratch, self);
        scratch[..].into()
    }

    pub(super) fn topics(&self) -> impl Iterator<Item = &'a str> {
        std::iter::once(self.topic).chain(self.alternates.iter().copied())
    }

    pub(super) fn into_event(self) -> Result<Event, StorageError> {
        fn set<T>(event: Event, value: Option<T>, with: impl FnOnce(Event, T) -> Event) -> Event {
            match value {
                Some(value) => with(event, value),
                None => event,
            }
        }
        let json = |text: Option<&str>| text.map(Json::parse).transpose().map_err(damaged);
        let mut event = Event::new(self.topic)
            .with_tenant(self.tenant)
            .with_alternates(self.alternates)
            .with_op(self.op)
            .with_bytes(Bytes::copy_from_slice(self.bytes.0));
        event = set(event, self.id, Event::with_id);
        event = set(event, json(self.data)?, Event::with_data);
        event = set(event, json(self.old)?, Event::with_old);
        event = set(event, json(self.meta)?, Event::with_meta);
        event = set(event, self.to, Event::with_audience);
        event = set(event, self.dialect, Event::with_dialect);
        event = set(event, self.without, Event::without_dialect);
        event = set(event, self.sender, Event::without_connection);
        Ok(set(event, self.position, Event::with_position))
    }
}

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// The format's version, and then `value`.
pub(super) fn encode(value: &impl Serialize, capacity: usize) -> Bytes {
    let mut out = Vec::with_capacity(capacity);
    append(&mut out, &FORMAT);
    append(&mut out, value);
    out.into()
}

pub(super) fn decode<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> Result<T, StorageError> {
    match rmp_serde::from_read(&mut bytes).map_err(damaged)? {
        0..=FORMAT => rmp_serde::from_slice(bytes).map_err(damaged),
        found => Err(StorageError::NewerFormat {
            name: "history".into(),
            found,
            supported: FORMAT,
        }),
    }
}

pub(super) fn damaged(cause: impl std::fmt::Display) -> StorageError {
    StorageError::failed(format!("the history is damaged: {cause}"))
}

fn append(out: &mut Vec<u8>, value: &impl Serialize) {
    rmp_serde::encode::write(out, value).expect("our own types always serialise");
}
