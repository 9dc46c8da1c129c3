//! The channel's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::storage::StorageError;
use isogloss_core::{Authenticator, Hub, Limits};
use tokio::sync::watch;

use super::dialect::Shared;
use super::exchange::Exchange;
use super::handler::IgnoreReports;
use super::{Agents, Handler};
use crate::origins::Origins;

/// Configures [`Agents`].
#[must_use]
pub struct AgentsBuilder {
    hub: Hub,
    authenticator: Arc<dyn Authenticator>,
    handler: Box<dyn Handler>,
    origins: Origins,
    limits: Limits,
    heartbeat_timeout: Duration,
    reports_per_second: u32,
}

impl AgentsBuilder {
    pub(super) fn new(hub: &Hub, authenticator: Arc<dyn Authenticator>) -> Self {
        Self {
            hub: hub.clone(),
            authenticator,
            handler: Box::new(IgnoreReports),
            origins: Origins::default(),
            limits: Limits::default()
                .message_bytes(16 << 20)
                .unauthenticated_message_bytes(16 << 10),
            heartbeat_timeout: Duration::from_secs(90),
            reports_per_second: 10,
        }
    }

    /// Takes the agents' reports. By default they only answer commands.
    pub fn handler(mut self, handler: impl Handler) -> Self {
        self.handler = Box::new(handler);
        self
    }

    /// As [`FreeSdnBuilder::origins`](crate::FreeSdnBuilder::origins).
    pub fn origins(mut self, origins: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.origins = Origins::new(origins);
        self
    }

    /// Adjusts the limits that all dialects have. The largest message starts as 16 MiB.
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.limits = adjust(self.limits);
        self
    }

    /// Closes the connection of an agent that sends no heartbeat for this long. Give every node
    /// the same. Default: 90 s.
    pub fn heartbeat_timeout(mut self, timeout: Duration) -> Self {
        self.heartbeat_timeout = timeout;
        self
    }

    /// Reads an agent's reports no faster than this, after a burst of 500. Its answers to commands
    /// do not count. Default: 10.
    pub fn reports_per_second(mut self, count: u32) -> Self {
        self.reports_per_second = count.max(1);
        self
    }

    /// Makes the dialect, and learns which agents other nodes hold.
    pub async fn build(self) -> Result<Agents, StorageError> {
        let exchange = Exchange::open(self.hub.storage(), self.heartbeat_timeout).await?;
        Ok(Agents(Arc::new(Shared {
            exchange: Arc::new(exchange),
            authenticator: self.authenticator,
            handler: self.handler,
            origins: self.origins,
            limits: self.limits,
            heartbeat_timeout: self.heartbeat_timeout,
            reports_per_second: self.reports_per_second,
            at_work: watch::Sender::new(()),
        })))
    }
}

impl fmt::Debug for AgentsBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AgentsBuilder")
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
