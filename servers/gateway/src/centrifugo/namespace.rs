//! An entry of `centrifugo.namespaces`, whose keys are Centrifugo's own.

use isogloss_centrifugo::{Namespace, Switch};
use isogloss_kit::{Count, Period, apply};
use serde::Deserialize;

macro_rules! namespace_table {
    ($($key:ident => $switch:ident,)*) => {
        #[derive(Debug, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(super) struct NamespaceTable {
            pub(super) name: String,
            history_size: Option<Count>,
            history_ttl: Option<Period>,
            history_meta_ttl: Option<Period>,
            force_recovery_mode: Option<RecoveryMode>,
            $(#[serde(default)] pub(super) $key: bool,)*
        }

        impl NamespaceTable {
            fn switches(&self) -> impl Iterator<Item = Switch> {
                [$(self.$key.then_some(Switch::$switch),)*].into_iter().flatten()
            }
        }
    };
}

namespace_table! {
    presence => Presence,
    join_leave => JoinLeave,
    force_push_join_leave => ForcePushJoinLeave,
    force_recovery => ForceRecovery,
    force_positioning => ForcePositioning,
    allow_recovery => AllowRecovery,
    allow_positioning => AllowPositioning,
    allow_user_limited_channels => AllowUserLimitedChannels,
    subscribe_proxy_enabled => SubscribeProxyEnabled,
    allow_subscribe_for_client => AllowSubscribeForClient,
    allow_subscribe_for_anonymous => AllowSubscribeForAnonymous,
    allow_publish_for_client => AllowPublishForClient,
    allow_publish_for_subscriber => AllowPublishForSubscriber,
    allow_publish_for_anonymous => AllowPublishForAnonymous,
    allow_history_for_client => AllowHistoryForClient,
    allow_history_for_subscriber => AllowHistoryForSubscriber,
    allow_history_for_anonymous => AllowHistoryForAnonymous,
    allow_presence_for_client => AllowPresenceForClient,
    allow_presence_for_subscriber => AllowPresenceForSubscriber,
    allow_presence_for_anonymous => AllowPresenceForAnonymous,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum RecoveryMode {
    Stream,
    Cache,
}

impl NamespaceTable {
    /// An error is the key at fault, and its problem.
    pub(super) fn namespace(&self) -> Result<Namespace, (&'static str, &'static str)> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if !self.name.bytes().all(is_plain) {
            return Err(("name", "expected letters, digits, `-`, `_` or `.`"));
        }
        let is_cache = self.force_recovery_mode == Some(RecoveryMode::Cache);
        let switches = self
            .switches()
            .chain(is_cache.then_some(Switch::CacheRecovery));
        let namespace = Namespace::new(&self.name).with(switches);
        let namespace = apply(
            namespace,
            Namespace::history_meta_ttl,
            self.history_meta_ttl,
        );
        const NEEDS_HISTORY: &str = "needs `history_size` and `history_ttl`";
        match (self.history_size, self.history_ttl) {
            (Some(Count(size)), Some(Period(ttl))) => Ok(namespace.history(size, ttl)),
            (Some(_), None) => Err(("history_size", "needs `history_ttl`")),
            (None, Some(_)) => Err(("history_ttl", "needs `history_size`")),
            (None, None) if self.force_recovery => Err(("force_recovery", NEEDS_HISTORY)),
            (None, None) if self.force_positioning => Err(("force_positioning", NEEDS_HISTORY)),
            (None, None) => Ok(namespace),
        }
    }
}
