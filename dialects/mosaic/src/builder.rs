//! The dialect's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::{Authenticator, DEFAULT_TENANT, Endpoint, Event, Hub, Key, Limits};

use crate::accounts::Accounts;
use crate::dialect::{NAME, SOCKET_PATH, Shared};
use crate::focus::Foci;
use crate::routes::Throttles;
use crate::snapshots::Snapshots;
use crate::wire::DESCRIBED;
use crate::{FocusObserver, Mosaic, SetupError, TickSource, User, ticker};

/// Configures a [`Mosaic`].
#[must_use]
pub struct MosaicBuilder {
    hub: Hub,
    tenant: String,
    users: Vec<User>,
    topics: Vec<String>,
    limits: Limits,
    login_lifetime: Duration,
    password_attempts: (u32, Duration),
    authenticator: Option<Arc<dyn Authenticator>>,
    source: Option<Box<dyn TickSource>>,
    observer: Option<Box<dyn FocusObserver>>,
}

impl MosaicBuilder {
    pub(crate) fn new(hub: &Hub) -> Self {
        Self {
            hub: hub.clone(),
            tenant: DEFAULT_TENANT.into(),
            users: Vec::new(),
            topics: Vec::new(),
            limits: Limits::default()
                .message_bytes(32 * 1024)
                .droppable_frames(64)
                .revalidate_every(Duration::from_secs(30)),
            login_lifetime: Duration::from_secs(12 * 60 * 60),
            password_attempts: (5, Duration::from_secs(12)),
            authenticator: None,
            source: None,
            observer: None,
        }
    }

    /// Sets the tenant of the dialect's users. Default: `default`.
    pub fn tenant(mut self, tenant: impl Into<String>) -> Self {
        self.tenant = tenant.into();
        self
    }

    /// Adds users, whose logins, keys and passwords the dialect then manages.
    pub fn users(mut self, users: impl IntoIterator<Item = User>) -> Self {
        self.users.extend(users);
        self
    }

    /// Sends every socket these topics too, each as a type of frame. One that ends in `*` stands
    /// for all that start with the rest. A slow reader loses the oldest of these frames.
    pub fn topics(mut self, topics: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.topics.extend(topics.into_iter().map(Into::into));
        self
    }

    /// Accepts cookies and keys that were issued elsewhere. It is asked about those that are not
    /// the dialect's own, and again every 30 seconds for as long as their socket is open.
    pub fn authenticator(mut self, authenticator: impl Authenticator) -> Self {
        self.authenticator = Some(Arc::new(authenticator));
        self
    }

    /// Draws every user's ticks from `source`, once a second.
    pub fn tick_source(mut self, source: impl TickSource) -> Self {
        self.source = Some(Box::new(source));
        self
    }

    /// Puts each change of focus to `observer` first.
    pub fn focus_observer(mut self, observer: impl FocusObserver) -> Self {
        self.observer = Some(Box::new(observer));
        self
    }

    /// How long a login lasts after its last request. An open socket does not prolong it.
    /// Default: 12 hours.
    pub fn login_lifetime(mut self, lifetime: Duration) -> Self {
        self.login_lifetime = lifetime;
        self
    }

    /// Allows `burst` wrong passwords, and then one each `interval`: for each address at login,
    /// and for each user at a change of password. Default: 5, and 12 seconds.
    pub fn password_attempts(mut self, burst: u32, interval: Duration) -> Self {
        self.password_attempts = (burst, interval);
        self
    }

    /// Adjusts the limits that all dialects have. Mosaic's defaults: client messages of 32 KiB,
    /// 64 frames held for a slow reader, and a new check of each login every 30 seconds.
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.limits = adjust(self.limits);
        self
    }

    /// Loads the stored keys and passwords, and starts the ticker if there is a source. That
    /// ends when the last clone is dropped.
    pub async fn build(self) -> Result<Mosaic, SetupError> {
        let Self { hub, tenant, .. } = self;
        let configured = self.topics.iter().map(String::as_str);
        let topics = DESCRIBED.into_iter().chain(configured).map(key);
        let accounts = Accounts::open(
            &hub,
            &tenant,
            self.users,
            self.login_lifetime,
            self.authenticator,
        );
        let shared = Arc::new(Shared {
            endpoint: Endpoint::new(NAME).path(SOCKET_PATH).limits(self.limits),
            topics: topics.collect::<Result<_, _>>()?,
            accounts: Arc::new(accounts.await?),
            throttles: Throttles::new(self.password_attempts),
            foci: Foci::open(&hub).await?,
            snapshots: Snapshots::open(&hub).await?,
            source: self.source,
            observer: self.observer,
            hub,
            tenant,
        });
        if shared.source.is_some() {
            tokio::spawn(ticker::run(Arc::downgrade(&shared)));
        }
        Ok(Mosaic(shared))
    }
}

fn key(topic: &str) -> Result<Key, SetupError> {
    if !(1..=Event::MAX_NAME_BYTES).contains(&topic.len()) {
        return Err(SetupError::Topic);
    }
    Ok(topic
        .strip_suffix('*')
        .map_or_else(|| Key::topic(topic), Key::prefix))
}

impl fmt::Debug for MosaicBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MosaicBuilder")
            .field("tenant", &self.tenant)
            .field("users", &self.users)
            .finish_non_exhaustive()
    }
}
