//! A dialect's wish that an event be kept.

use std::time::Duration;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::{Millis, millis};
use crate::{Event, PublishError};

/// The log that keeps an event, and that log's bounds from now on. Given by
/// [`Dialect::keep`](crate::Dialect::keep).
#[derive(Debug, Clone)]
#[must_use]
pub struct Keep {
    pub(super) log: CompactString,
    pub(super) bounds: Bounds,
    pub(super) label: Option<CompactString>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Bounds {
    pub(super) count: u64,
    pub(super) bytes: Option<u64>,
    pub(super) age: Option<Millis>,
    pub(super) idle: Option<Millis>,
    pub(super) remember: Millis,
}

impl Keep {
    /// The longest name of a log, in bytes: room for a topic and more.
    const MAX_LOG_BYTES: usize = 2 * Event::MAX_NAME_BYTES;

    /// In this log of the event's tenant, which holds its latest `count` events. With 0 they are
    /// numbered and not held.
    ///
    /// A tenant's dialects share the names of logs, so start them with the dialect's own. A name
    /// may have 2 KiB.
    pub fn new(log: impl AsRef<str>, count: usize) -> Self {
        let bounds = Bounds {
            count: count as u64,
            bytes: None,
            age: None,
            idle: None,
            remember: millis(Duration::from_hours(30 * 24)),
        };
        Self {
            log: log.as_ref().into(),
            bounds,
            label: None,
        }
    }

    /// Drops each event at this age. Default: never.
    pub fn age(mut self, age: Duration) -> Self {
        self.bounds.age = Some(millis(age));
        self
    }

    /// Drops all events once none has been added for this long. Default: never.
    pub fn until_idle(mut self, idle: Duration) -> Self {
        self.bounds.idle = Some(millis(idle));
        self
    }

    /// Drops the oldest events to stay within this much memory. Default: only the hub's
    /// [budget](crate::HubBuilder::history_bytes) applies.
    pub fn bytes(mut self, bytes: usize) -> Self {
        self.bounds.bytes = Some(bytes as u64);
        self
    }

    /// How long a log to which nothing is added is remembered, if not longer for the
    /// [`age`](Self::age) of its events. Then it starts anew, in another epoch. Default: 30 days.
    pub fn remember(mut self, idle: Duration) -> Self {
        self.bounds.remember = millis(idle);
        self
    }

    /// Lets [`Start::AfterLabel`](super::Start::AfterLabel) find the event by an id that its
    /// publisher chose, of at most [`Event::MAX_NAME_BYTES`].
    pub fn label(mut self, label: impl AsRef<str>) -> Self {
        self.label = Some(label.as_ref().into());
        self
    }

    pub(super) fn validate(&self, index: usize) -> Result<(), PublishError> {
        let label = self.label.as_deref().unwrap_or_default();
        let (field, limit) = if self.log.len() > Self::MAX_LOG_BYTES {
            ("topic", Self::MAX_LOG_BYTES)
        } else if label.len() > Event::MAX_NAME_BYTES {
            ("id", Event::MAX_NAME_BYTES)
        } else {
            return Ok(());
        };
        Err(PublishError::Invalid {
            index,
            field,
            problem: format!("makes a name in the history longer than {limit} bytes"),
        })
    }

    /// At least its encoded size.
    pub(super) fn size(&self) -> usize {
        self.log.len() + self.label.as_ref().map_or(0, CompactString::len) + 56
    }
}
