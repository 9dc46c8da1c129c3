//! The options of a group of channels.

use std::collections::HashMap;
use std::time::Duration;

use isogloss_core::history::Keep;

use crate::codes::Code;

const MAX_CHANNEL_BYTES: usize = 255;

/// The options of the channels whose names start with this one and a colon. With the empty name, of
/// those that have no colon. It allows nothing until it is told to.
#[derive(Debug, Clone)]
#[must_use]
pub struct Namespace {
    pub(crate) name: String,
    switches: u32,
    history: Option<(usize, Duration)>,
    history_meta_ttl: Duration,
}

/// An option that is on or off. Each has the name of Centrifugo's own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Switch {
    /// Keeps an entry for each subscribed connection.
    Presence,
    /// Announces joins and leaves, to those who ask for them and may see presence.
    JoinLeave,
    /// Every subscriber gets those announcements.
    ForcePushJoinLeave,
    /// Every subscription is recoverable. It needs history.
    ForceRecovery,
    /// Every subscription is told its position. It needs history.
    ForcePositioning,
    /// Recovery gives only the latest publication: `force_recovery_mode = "cache"`.
    CacheRecovery,
    /// A client may ask for recovery.
    AllowRecovery,
    /// A client may ask for positioning.
    AllowPositioning,
    /// A channel such as `chat:a#1,2` is for the users that it lists.
    AllowUserLimitedChannels,
    /// The [authorizer](crate::CentrifugoBuilder::authorizer) is asked where nothing else allows a
    /// subscription.
    SubscribeProxyEnabled,
    /// Any named user may subscribe.
    AllowSubscribeForClient,
    /// Extends that to anonymous users.
    AllowSubscribeForAnonymous,
    /// Any named user may publish.
    AllowPublishForClient,
    /// A named subscriber may publish.
    AllowPublishForSubscriber,
    /// Extends those two to anonymous users.
    AllowPublishForAnonymous,
    /// Any named user may read history.
    AllowHistoryForClient,
    /// A named subscriber may read history.
    AllowHistoryForSubscriber,
    /// Extends those two to anonymous users.
    AllowHistoryForAnonymous,
    /// Any named user may read presence.
    AllowPresenceForClient,
    /// A named subscriber may read presence.
    AllowPresenceForSubscriber,
    /// Extends those two to anonymous users.
    AllowPresenceForAnonymous,
}

/// The switches that grant something to any client, to a subscriber, and to the anonymous.
pub(crate) struct Right([Switch; 3]);

pub(crate) struct Namespaces(HashMap<String, Namespace>);

impl Namespace {
    /// A namespace with every option off.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            switches: 0,
            history: None,
            history_meta_ttl: Duration::from_hours(30 * 24),
        }
    }

    /// Turns these options on.
    pub fn with(mut self, switches: impl IntoIterator<Item = Switch>) -> Self {
        self.switches |= (switches.into_iter()).fold(0, |all, it| all | 1 << it as u32);
        self
    }

    /// Keeps each channel's last `size` publications, until `ttl` has passed since its latest.
    pub fn history(mut self, size: usize, ttl: Duration) -> Self {
        self.history = Some((size, ttl));
        self
    }

    /// How long a channel with no publication keeps its offset and epoch. Default: 30 days.
    pub fn history_meta_ttl(mut self, ttl: Duration) -> Self {
        self.history_meta_ttl = ttl;
        self
    }

    pub(crate) fn has(&self, switch: Switch) -> bool {
        self.switches & 1 << switch as u32 != 0
    }

    pub(crate) fn has_history(&self) -> bool {
        self.history.is_some()
    }

    pub(crate) fn keep(&self, log: &str) -> Option<Keep> {
        let (size, ttl) = self.history?;
        Some((Keep::new(log, size).until_idle(ttl)).remember(self.history_meta_ttl))
    }

    pub(crate) fn grants(&self, right: Right, user: &str, is_subscribed: bool) -> bool {
        let [for_client, for_subscriber, for_anonymous] = right.0.map(|it| self.has(it));
        (for_client || for_subscriber && is_subscribed) && (for_anonymous || !user.is_empty())
    }

    /// Whether what it grants to any client shows that user's right to other dialects' events. The
    /// unnamed one would open every topic without a colon.
    pub(crate) fn vouches_for(&self, user: &str) -> bool {
        !self.name.is_empty() && !user.is_empty()
    }
}

impl Right {
    pub(crate) const SUBSCRIBE: Self = Self([
        Switch::AllowSubscribeForClient,
        Switch::AllowSubscribeForClient,
        Switch::AllowSubscribeForAnonymous,
    ]);
    pub(crate) const PUBLISH: Self = Self([
        Switch::AllowPublishForClient,
        Switch::AllowPublishForSubscriber,
        Switch::AllowPublishForAnonymous,
    ]);
    pub(crate) const HISTORY: Self = Self([
        Switch::AllowHistoryForClient,
        Switch::AllowHistoryForSubscriber,
        Switch::AllowHistoryForAnonymous,
    ]);
    pub(crate) const PRESENCE: Self = Self([
        Switch::AllowPresenceForClient,
        Switch::AllowPresenceForSubscriber,
        Switch::AllowPresenceForAnonymous,
    ]);
}

impl Namespaces {
    pub(crate) fn new(listed: Vec<Namespace>) -> Self {
        let all = [Namespace::new("")].into_iter().chain(listed);
        Self(all.map(|it| (it.name.clone(), it)).collect())
    }

    pub(crate) fn have_history(&self) -> bool {
        self.0.values().any(Namespace::has_history)
    }

    pub(crate) fn of(&self, channel: &str) -> Result<&Namespace, Code> {
        if !(1..=MAX_CHANNEL_BYTES).contains(&channel.len()) || !channel.is_ascii() {
            return Err(Code::BadRequest);
        }
        let name = channel.strip_prefix('$').unwrap_or(channel).split_once(':');
        let namespace = self.0.get(name.map_or("", |(name, _)| name));
        namespace.ok_or(Code::UnknownChannel)
    }

    pub(crate) fn with_history(&self, channel: &str) -> Result<&Namespace, Code> {
        (Some(self.of(channel)?).filter(|it| it.has_history())).ok_or(Code::NotAvailable)
    }

    pub(crate) fn with_presence(&self, channel: &str) -> Result<&Namespace, Code> {
        (Some(self.of(channel)?).filter(|it| it.has(Switch::Presence))).ok_or(Code::NotAvailable)
    }
}
