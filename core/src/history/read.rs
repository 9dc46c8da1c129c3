//! Reading history without a subscription.

use std::collections::BTreeMap;

use compact_str::CompactString;

use super::codec::Fields;
use super::log::{Kept, Slot};
use super::store::hash;
use super::{Entry, Position};
use crate::storage::StorageError;
use crate::{Event, Hub, PublishError, Unavailable};

/// How many events a search looks at between pauses.
const SEARCH_STEP: usize = 1024;

/// One log of one tenant, whether it has been written or not. From [`Hub::log`].
///
/// Its events are not filtered for any reader: see [`Peer::may_see`](crate::Peer::may_see).
#[derive(Debug, Clone)]
pub struct Log {
    hub: Hub,
    tenant: CompactString,
    name: CompactString,
}

/// Some of a log's events.
#[derive(Debug, Clone)]
pub struct Page {
    head: Position,
    events: Vec<Event>,
}

impl Hub {
    /// The log that a dialect [keeps](crate::Dialect::keep) under this name.
    pub fn log(&self, tenant: &str, name: &str) -> Log {
        Log {
            hub: self.clone(),
            tenant: tenant.into(),
            name: name.into(),
        }
    }

    /// The latest `limit` events of a topic that any log keeps, the newest first. Each comes with a
    /// number that rises over all of the hub's kept events; give the last as `before` to read on.
    ///
    /// This looks at every log, so call it at a human pace.
    pub async fn topic_history(
        &self,
        tenant: &str,
        topic: &str,
        before: Option<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Event)>, Unavailable> {
        let names: Vec<_> = {
            let (store, topic) = (self.history().store(), hash(&[topic]));
            let logs = store.logs().map(|(_, log)| &log.state);
            logs.filter(|it| it.sole_topic.is_none_or(|sole| sole == topic) && it.tenant == tenant)
                .map(|it| it.name.clone())
                .collect()
        };
        let mut found = BTreeMap::<u64, Event>::new();
        for name in names {
            let log = self.log(tenant, &name);
            for (position, slot) in log.search(topic, before.unwrap_or(u64::MAX), limit).await {
                match found.get_mut(&slot.serial).and_then(Event::stamp_mut) {
                    Some(stamp) => stamp.positions.push((name.clone(), position)),
                    None => {
                        let event = slot.event(&name, position).map_err(unreadable)?;
                        found.insert(slot.serial, event);
                    }
                }
            }
            while found.len() > limit {
                found.pop_first();
            }
        }
        Ok(found.into_iter().rev().collect())
    }
}

impl Log {
    /// Up to `limit` of the kept events above `offset`, the oldest first.
    pub async fn after(&self, offset: u64, limit: usize) -> Result<Page, Unavailable> {
        self.catch_up().await?;
        self.after_here(offset, limit)
    }

    /// Up to `limit` of the kept events below `offset`, the newest first. `before(u64::MAX, 1)` is
    /// the latest event.
    pub async fn before(&self, offset: u64, limit: usize) -> Result<Page, Unavailable> {
        self.catch_up().await?;
        self.read(|log| owned(log.range(0, offset.saturating_sub(1)).rev().take(limit)))
    }

    /// Waits until this node has all that any other had before the call. A client may come with a
    /// position from a node that was ahead.
    pub async fn catch_up(&self) -> Result<(), Unavailable> {
        self.hub.history().available().await?.catch_up().await
    }

    /// Drops its events, on every node. Its epoch and offset stay.
    pub async fn clear(&self) -> Result<(), PublishError> {
        let entries = vec![Entry::clearing(&self.tenant, &self.name)];
        self.hub.history().append(entries).await.map(drop)
    }

    pub(crate) fn after_here(&self, offset: u64, limit: usize) -> Result<Page, Unavailable> {
        self.read(|log| owned(log.range(offset, u64::MAX).take(limit)))
    }

    pub(crate) fn latest_here(&self, limit: usize) -> Result<Page, Unavailable> {
        self.read(|log| owned(log.range(0, u64::MAX).rev().take(limit)))
    }

    fn read(&self, select: impl FnOnce(&Kept) -> Vec<(u64, Slot)>) -> Result<Page, Unavailable> {
        let history = self.hub.history();
        let (head, slots) = {
            let store = history.store();
            let slots = store.get(&self.tenant, &self.name).map(select);
            (store.head(&self.tenant, &self.name), slots)
        };
        let event = |(offset, slot): (u64, Slot)| {
            slot.event(&self.name, Position::new(head.epoch(), offset))
        };
        let events: Result<_, _> = slots.into_iter().flatten().map(event).collect();
        let events = events.map_err(unreadable)?;
        Ok(Page { head, events })
    }

    /// The latest events of `topic` whose serials are below `before`.
    async fn search(&self, topic: &str, mut before: u64, limit: usize) -> Vec<(Position, Slot)> {
        let mut found = Vec::new();
        while found.len() < limit {
            let (epoch, slots) = {
                let store = self.hub.history().store();
                let Some(log) = store.get(&self.tenant, &self.name) else {
                    break;
                };
                let below = log.slots().partition_point(|slot| slot.serial < before);
                let slots = log.range(0, log.floor() + below as u64).rev();
                (log.state.epoch, owned(slots.take(SEARCH_STEP)))
            };
            let Some((_, oldest)) = slots.last() else {
                break;
            };
            before = oldest.serial;
            let is_of_topic = |(_, slot): &(u64, Slot)| {
                Fields::read(&slot.body).is_ok_and(|it| it.topics().any(|it| it == topic))
            };
            let of_topic = slots.into_iter().filter(is_of_topic);
            let wanted = of_topic.take(limit - found.len());
            found.extend(wanted.map(|(offset, slot)| (Position::new(epoch, offset), slot)));
            tokio::task::yield_now().await;
        }
        found
    }
}

impl Page {
    /// The log's latest position. A log that was never written is at offset 0.
    pub fn head(&self) -> Position {
        self.head
    }

    /// The events, each with [its position](Event::position_in).
    pub fn events(&self) -> &[Event] {
        &self.events
    }
}

fn owned<'a>(slots: impl Iterator<Item = (u64, &'a Slot)>) -> Vec<(u64, Slot)> {
    slots.map(|(offset, slot)| (offset, slot.clone())).collect()
}

fn unreadable(error: StorageError) -> Unavailable {
    Unavailable::new(error.to_string())
}
