//! A relay's settings.

use std::{fmt, sync::Arc, time::Duration};

use isogloss_core::http::HeaderValue;
use isogloss_core::{DEFAULT_TENANT, Endpoint, Hub, Limits};

use crate::dialect::{NAME, Shared};
use crate::intake::Intake;
use crate::ledger::Ledger;
use crate::policy::AllowAll;
use crate::store::RecordStore;
use crate::wire::{MAX_MESSAGE_LEN, SUBPROTOCOL};
use crate::{RecordLog, RecordPolicy, Relay};

/// How many authors, kinds and tag values one connection's subscriptions may name together.
const MAX_INDEX_KEYS: usize = 65_536;

/// Configures a [`Relay`].
#[must_use]
pub struct RelayBuilder {
    hub: Hub,
    store: Box<dyn RecordStore>,
    policy: Arc<dyn RecordPolicy>,
    log: Option<Box<dyn RecordLog>>,
    path: String,
    tenant: String,
    limits: Limits,
    max_queries: usize,
    query_timeout: Duration,
    service_url: Option<HeaderValue>,
}

impl RelayBuilder {
    pub(crate) fn new(hub: &Hub, store: Box<dyn RecordStore>) -> Self {
        Self {
            hub: hub.clone(),
            store,
            policy: Arc::new(AllowAll),
            log: None,
            path: "/record".into(),
            tenant: DEFAULT_TENANT.into(),
            limits: Limits::default()
                .message_bytes(MAX_MESSAGE_LEN)
                .subscriptions(MAX_INDEX_KEYS),
            max_queries: 1024,
            query_timeout: Duration::from_secs(600),
            service_url: None,
        }
    }

    /// Replaces the default policy, which allows everything.
    pub fn policy(mut self, policy: impl RecordPolicy) -> Self {
        self.policy = Arc::new(policy);
        self
    }

    /// Sends submissions through a log that several nodes share.
    pub fn log(mut self, log: impl RecordLog) -> Self {
        self.log = Some(Box::new(log));
        self
    }

    /// Moves the relay from `/record`. There it also answers on `/`, to clients that offer the
    /// subprotocol; elsewhere it has the one path.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.path = path.into();
        self
    }

    /// Sets the tenant of the relay's connections. Relays on one hub need different tenants.
    pub fn tenant(mut self, tenant: impl Into<String>) -> Self {
        self.tenant = tenant.into();
        self
    }

    /// Adjusts the limits that all dialects have, such as the cap on connections and the idle
    /// time-out. The largest message is by default the largest Submission.
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.limits = adjust(self.limits);
        self
    }

    /// Caps one connection's open Gets, Queries and subscriptions together. Default: 1,024.
    pub fn max_queries(mut self, count: usize) -> Self {
        self.max_queries = count;
        self
    }

    /// How long the stored results of one request may take to send, before it is closed with OTHER.
    /// The store cannot reuse space for that long. Default: 10 minutes.
    pub fn query_timeout(mut self, timeout: Duration) -> Self {
        self.query_timeout = timeout;
        self
    }

    /// Names a web page where users manage their accounts, sent as `X-Mosaic-Service-Url`.
    pub fn service_url(mut self, url: HeaderValue) -> Self {
        self.service_url = Some(url);
        self
    }

    /// Starts the relay. Its background tasks end when the last clone is dropped.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn build(self) -> Relay {
        let endpoint = Endpoint::new(NAME).limits(self.limits);
        let endpoint = match self.path.as_str() {
            "/record" => endpoint.shared_path("/", SUBPROTOCOL),
            _ => endpoint.subprotocol(SUBPROTOCOL),
        };
        let ledger = Arc::new(Ledger::new(self.hub, self.tenant, self.store));
        let log = self.log.map(Arc::from);
        Relay(Arc::new(Shared {
            endpoint: endpoint.path(self.path),
            intake: Intake::start(Arc::clone(&self.policy), Arc::clone(&ledger), log.clone()),
            log,
            ledger,
            policy: self.policy,
            filters: Arc::default(),
            connections: Default::default(),
            max_queries: self.max_queries,
            query_timeout: self.query_timeout,
            service_url: self.service_url,
        }))
    }
}

impl fmt::Debug for RelayBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RelayBuilder")
            .field("path", &self.path)
            .field("tenant", &self.tenant)
            .finish_non_exhaustive()
    }
}
