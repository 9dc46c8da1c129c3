//! The dialect's settings.

use std::sync::Arc;
use std::time::Duration;

use isogloss_core::{Limits, Throttle};

use crate::dialect::Shared;
use crate::{App, Pusher};

/// Configures a [`Pusher`]. It has no app until it is given one.
#[derive(Debug)]
#[must_use]
pub struct PusherBuilder {
    apps: Vec<Arc<App>>,
    limits: Limits,
    bounds: Bounds,
}

#[derive(Debug)]
pub(crate) struct Bounds {
    pub(crate) event_bytes: usize,
    pub(crate) name_bytes: usize,
    pub(crate) channels_per_event: usize,
    pub(crate) batch_events: usize,
    pub(crate) members: usize,
    pub(crate) member_bytes: usize,
    pub(crate) user_id_bytes: usize,
    pub(crate) client_events_per_second: usize,
    pub(crate) cache_age: Duration,
}

impl PusherBuilder {
    pub(crate) fn new() -> Self {
        let bounds = Bounds {
            event_bytes: 100 << 10,
            name_bytes: 200,
            channels_per_event: 100,
            batch_events: 1000,
            members: 10_000,
            member_bytes: 10 << 10,
            user_id_bytes: 128,
            client_events_per_second: 100,
            cache_age: Duration::from_mins(30),
        };
        Self {
            apps: Vec::new(),
            limits: Limits::default(),
            bounds,
        }
    }

    /// Adds an app, in place of any with the same id or key.
    pub fn app(mut self, app: App) -> Self {
        (self.apps).retain(|other| other.id != app.id && other.signer.key() != app.signer.key());
        self.apps.push(Arc::new(app));
        self
    }

    /// Adjusts the limits that all dialects have, such as the channels of one socket. The size of a
    /// message follows from [`max_event_bytes`](Self::max_event_bytes).
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.limits = adjust(self.limits);
        self
    }

    /// The largest `data` of an event. Default: 100 KiB.
    pub fn max_event_bytes(mut self, bytes: usize) -> Self {
        self.bounds.event_bytes = bytes;
        self
    }

    /// The longest name of a channel or an event. Default: 200.
    pub fn max_name_bytes(mut self, bytes: usize) -> Self {
        self.bounds.name_bytes = bytes;
        self
    }

    /// The most channels that one event is sent to. Default: 100.
    pub fn max_channels_per_event(mut self, count: usize) -> Self {
        self.bounds.channels_per_event = count;
        self
    }

    /// The most events of one batch. Default: 1,000.
    pub fn max_batch_events(mut self, count: usize) -> Self {
        self.bounds.batch_events = count;
        self
    }

    /// The most users in a presence channel. Joins at the same instant can pass it. Default: 10,000.
    pub fn max_members(mut self, count: usize) -> Self {
        self.bounds.members = count;
        self
    }

    /// The largest `channel_data` or `user_data`. Default: 10 KiB.
    pub fn max_member_bytes(mut self, bytes: usize) -> Self {
        self.bounds.member_bytes = bytes;
        self
    }

    /// The longest id of a user. Default: 128.
    pub fn max_user_id_bytes(mut self, bytes: usize) -> Self {
        self.bounds.user_id_bytes = bytes;
        self
    }

    /// How many client events a socket may send in a second. Default: 100.
    pub fn client_events_per_second(mut self, count: usize) -> Self {
        self.bounds.client_events_per_second = count;
        self
    }

    /// How long a cache channel keeps its last event. Default: 30 minutes.
    pub fn cache_age(mut self, age: Duration) -> Self {
        self.bounds.cache_age = age;
        self
    }

    /// Makes the dialect.
    pub fn build(self) -> Pusher {
        // Room for escapes, and to tell a client that is somewhat over what is wrong.
        let largest = self.bounds.event_bytes.max(self.bounds.member_bytes);
        let message_bytes = largest.saturating_mul(2).saturating_add(16 << 10);
        let by = |name: fn(&App) -> &str| {
            let apps = self.apps.iter();
            apps.map(|app| (name(app).into(), Arc::clone(app)))
                .collect()
        };
        Pusher(Arc::new(Shared {
            by_id: by(|app| &app.id),
            by_key: by(|app| app.signer.key()),
            limits: self.limits.message_bytes(message_bytes),
            bounds: self.bounds,
            departures: Arc::default(),
            counts: Arc::default(),
            misses: Throttle::new(1, Duration::from_secs(1)),
        }))
    }
}
