//! One step in a journal.

use std::fmt;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::codec::{self, Body, Fields, Raw};
use super::keep::Bounds;
use super::{Keep, Keeps, Millis, now};
use crate::storage::StorageError;
use crate::{Bytes, Event, Json, PublishError};

/// An entry is fanned out without a pause, so it is no larger than one batch of that.
const ENTRY_BYTES: usize = 256 << 10;

/// Room for the numbers around an entry's events, or around one event in a snapshot.
const ENVELOPE_BYTES: usize = 64;

/// A change to the logs, usually a batch of events. It says all that it does, bounds and time
/// included, so that the same entries give the same positions on every node and after a restart.
pub struct Entry {
    pub(super) time: Millis,
    pub(super) events: Vec<Event>,
    /// One for each event.
    pub(super) items: Vec<Item>,
    /// The tenant and name of a log whose events are dropped.
    pub(super) cleared: Option<(CompactString, CompactString)>,
}

pub(super) struct Item {
    pub(super) body: Body,
    /// Empty for an event that only travels with kept ones, to stay in order with them.
    pub(super) keeps: smallvec::SmallVec<[Keep; 1]>,
}

/// A publish that is known to fit, in entries that still lack their events.
pub(crate) struct Draft(Vec<Vec<Item>>);

#[derive(Serialize, Deserialize)]
struct Written<'a> {
    time: Millis,
    #[serde(borrow)]
    items: Vec<(Raw<'a>, Vec<WrittenKeep<'a>>)>,
    cleared: Option<(&'a str, &'a str)>,
}

#[derive(Serialize, Deserialize)]
struct WrittenKeep<'a>(&'a str, Bounds, Option<&'a str>);

impl Entry {
    /// The events that it publishes.
    pub fn events(&self) -> &[Event] {
        &self.events
    }

    /// The entry as bytes, which start with the [format's version](super::FORMAT).
    pub fn encode(&self) -> Bytes {
        let items = self.items.iter().map(|item| {
            let keeps = item.keeps.iter();
            let keeps = keeps.map(|it| WrittenKeep(&it.log, it.bounds, it.label.as_deref()));
            (Raw(&item.body), keeps.collect())
        });
        let written = Written {
            time: self.time,
            items: items.collect(),
            cleared: self.cleared.as_ref().map(|it| (&*it.0, &*it.1)),
        };
        let size = self.items.iter().map(Item::size).sum::<usize>();
        codec::encode(&written, size + ENVELOPE_BYTES)
    }

    /// Reads what [`encode`](Self::encode) wrote, in this release or an earlier one.
    pub fn decode(bytes: &[u8]) -> Result<Self, StorageError> {
        let written: Written<'_> = codec::decode(bytes)?;
        let mut entry = Self {
            time: written.time,
            events: Vec::with_capacity(written.items.len()),
            items: Vec::with_capacity(written.items.len()),
            cleared: written.cleared.map(|it| (it.0.into(), it.1.into())),
        };
        for (Raw(body), keeps) in written.items {
            let keeps = keeps.into_iter().map(|keep| Keep {
                log: keep.0.into(),
                bounds: keep.1,
                label: keep.2.map(Into::into),
            });
            entry.events.push(Fields::read(body)?.into_event()?);
            entry.items.push(Item {
                body: body.into(),
                keeps: keeps.collect(),
            });
        }
        Ok(entry)
    }

    pub(super) fn clearing(tenant: &str, log: &str) -> Self {
        Self {
            time: now(),
            events: Vec::new(),
            items: Vec::new(),
            cleared: Some((tenant.into(), log.into())),
        }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry")
            .field("events", &self.events.len())
            .finish_non_exhaustive()
    }
}

impl Item {
    /// At least its encoded size.
    fn size(&self) -> usize {
        self.body.len() + self.keeps.iter().map(Keep::size).sum::<usize>() + 12
    }
}

impl Draft {
    pub(super) fn new(
        events: &[Event],
        keeps: Keeps,
        max_bytes: usize,
    ) -> Result<Self, PublishError> {
        let limit = max_bytes.saturating_sub(ENVELOPE_BYTES);
        let (mut entries, mut room, mut scratch) = (Vec::<Vec<Item>>::new(), 0, Vec::new());
        for (index, (event, keeps)) in events.iter().zip(keeps).enumerate() {
            keeps.iter().try_for_each(|keep| keep.validate(index))?;
            let body = Fields::of(event).write(&mut scratch);
            let item = Item { body, keeps };
            let size = item.size();
            if size > limit {
                return Err(too_large(index, event, size, limit));
            }
            match entries.last_mut() {
                Some(items) if size <= room => items.push(item),
                _ => {
                    entries.push(vec![item]);
                    room = limit.min(ENTRY_BYTES);
                }
            }
            room = room.saturating_sub(size);
        }
        Ok(Self(entries))
    }

    /// Takes the events that the draft was made from.
    pub(crate) fn finish(self, events: Vec<Event>) -> Vec<Entry> {
        let (time, mut events) = (now(), events.into_iter());
        let entry = |items: Vec<Item>| Entry {
            time,
            events: events.by_ref().take(items.len()).collect(),
            items,
            cleared: None,
        };
        self.0.into_iter().map(entry).collect()
    }
}

fn too_large(index: usize, event: &Event, size: usize, limit: usize) -> PublishError {
    let json = |json: Option<&Json>| json.map_or(0, |json| json.as_str().len());
    let users = event.audience().unwrap_or_default();
    let fields = [
        ("topic", event.topics().map(str::len).sum()),
        ("to", users.iter().map(String::len).sum()),
        ("bytes", event.bytes().len()),
        ("meta", json(event.meta())),
        ("old", json(event.old())),
        ("data", json(event.data())),
    ];
    let largest = fields.into_iter().max_by_key(|field| field.1);
    PublishError::Invalid {
        index,
        field: largest.map_or("data", |field| field.0),
        problem: format!("makes the event too large for the history: {size} bytes, of {limit}"),
    }
}
