//! Events that a backend already publishes to Redis.

#[cfg(feature = "redis")]
mod address;
#[cfg(feature = "redis")]
mod link;
#[cfg(feature = "redis")]
mod listen;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use isogloss_core::{Event, Skip};
use parking_lot::Mutex;

use crate::{Error, SecretSource, Setup};

/// Which of Redis's messages a dialect takes, and how each becomes an event. The kit
/// [does the rest](Setup::follow_redis).
///
/// ```
/// # use isogloss_core::{Event, Json, Skip};
/// let feed = isogloss_kit::RedisFeed::pattern("chat:*", |channel, message| {
///     let text = str::from_utf8(message).map_err(|_| Skip::new("it is not UTF-8"))?;
///     let data = Json::parse(text).map_err(|_| Skip::new("it is not JSON"))?;
///     Ok(Some(Event::new(channel).with_data(data)))
/// });
/// ```
#[must_use]
pub struct RedisFeed {
    command: &'static str,
    channel: String,
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    read: Box<Read>,
    closes_on_gap: bool,
}

type Read = dyn Fn(&str, &[u8]) -> Result<Option<Event>, Skip> + Send + Sync;

/// The feeds that are followed, for the metrics.
pub(crate) type Feeds = Arc<Mutex<Vec<Arc<FeedState>>>>;

#[derive(Default)]
pub(crate) struct FeedState {
    pub(crate) dialect: &'static str,
    pub(crate) is_connected: AtomicBool,
    pub(crate) messages: AtomicU64,
    pub(crate) gaps: AtomicU64,
}

impl RedisFeed {
    /// Takes the messages of one channel.
    ///
    /// `read` is given the channel's name and the message. It answers `None` for a message that
    /// is meant for no client, and a [`Skip`], which is counted, for one that it cannot read.
    pub fn channel(
        name: impl Into<String>,
        read: impl Fn(&str, &[u8]) -> Result<Option<Event>, Skip> + Send + Sync + 'static,
    ) -> Self {
        Self {
            command: "SUBSCRIBE",
            channel: name.into(),
            read: Box::new(read),
            closes_on_gap: false,
        }
    }

    /// Does [`channel`](Self::channel) for every channel that fits a pattern, such as `chat:*`.
    pub fn pattern(
        pattern: impl Into<String>,
        read: impl Fn(&str, &[u8]) -> Result<Option<Event>, Skip> + Send + Sync + 'static,
    ) -> Self {
        Self {
            command: "PSUBSCRIBE",
            ..Self::channel(pattern, read)
        }
    }

    /// Once Redis is back after a time without it, closes the dialect's connections with "try
    /// again", since they may have missed events. Default: they stay open.
    pub fn close_on_gap(mut self, closes: bool) -> Self {
        self.closes_on_gap = closes;
        self
    }
}

impl Setup<'_> {
    /// Gives `feed`'s events, in order, to this node's clients of `dialect` and to no others, if
    /// the secret `<dialect>.redis` names a Redis. `url` is that key's value in the table.
    ///
    /// The program starts and serves without Redis, and keeps trying to reach it. In a build that
    /// lacks the feature `redis`, a URL is an error.
    pub async fn follow_redis(
        &mut self,
        dialect: &'static str,
        url: &Option<SecretSource>,
        feed: RedisFeed,
    ) -> Result<(), Error> {
        let (config, key) = (self.config(), format!("{dialect}.redis"));
        let Some(url) = config.given_secret(&key, url)? else {
            return Ok(());
        };
        #[cfg(not(feature = "redis"))]
        {
            drop((url, feed));
            Err(config.error(&key, crate::config::needs_feature("redis")))
        }
        #[cfg(feature = "redis")]
        {
            let address = address::Address::parse(url.expose(), config);
            let address = address.map_err(|problem| config.error(&key, problem))?;
            if !self.is_trial() {
                let state = Arc::new(FeedState {
                    dialect,
                    ..FeedState::default()
                });
                self.feeds.lock().push(Arc::clone(&state));
                listen::start(self.hub(), address, feed, state).await;
            }
            Ok(())
        }
    }
}

impl fmt::Debug for RedisFeed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RedisFeed({} {})", self.command, self.channel)
    }
}
