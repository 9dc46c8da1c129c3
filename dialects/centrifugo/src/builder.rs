//! The dialect's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::jwt::Keyring;
use isogloss_core::{Authenticator, Authorizer, DEFAULT_TENANT, Limits, Secret};

use crate::dialect::Shared;
use crate::namespace::Namespaces;
use crate::token::Verifier;
use crate::{Backend, Centrifugo, Namespace};

/// Configures a [`Centrifugo`]. With neither [`keys`](Self::keys) nor an
/// [`authenticator`](Self::authenticator), it admits no one.
#[must_use]
pub struct CentrifugoBuilder {
    shared: Shared,
    namespaces: Vec<Namespace>,
}

impl CentrifugoBuilder {
    pub(crate) fn new() -> Self {
        let shared = Shared {
            tenant: DEFAULT_TENANT.into(),
            verifier: Verifier {
                keys: None,
                tenant: DEFAULT_TENANT.into(),
            },
            authenticator: None,
            authorizer: None,
            rpc: None,
            messages: None,
            api_key: None,
            namespaces: Namespaces::new(Vec::new()),
            is_shared: false,
            limits: Limits::default(),
            max_channels: 128,
            ping_interval: Duration::from_secs(25),
            pong_timeout: Duration::from_secs(8),
            orders: Arc::default(),
        };
        let namespaces = Vec::new();
        Self { shared, namespaces }
    }

    /// Verifies connection tokens and subscription tokens.
    pub fn keys(mut self, keys: Keyring) -> Self {
        self.shared.verifier.keys = Some(keys);
        self
    }

    /// Decides on a connection's token that the [keys](Self::keys) do not know.
    pub fn authenticator(mut self, authenticator: impl Authenticator) -> Self {
        self.shared.authenticator = Some(Arc::new(authenticator));
        self
    }

    /// Decides on subscriptions, in namespaces that [ask for it](crate::Switch::SubscribeProxyEnabled).
    pub fn authorizer(mut self, authorizer: impl Authorizer) -> Self {
        self.shared.authorizer = Some(Box::new(authorizer));
        self
    }

    /// Answers clients' `rpc`. Default: the error "not available".
    pub fn rpc(mut self, backend: impl Backend) -> Self {
        self.shared.rpc = Some(Box::new(backend));
        self
    }

    /// Takes the messages that clients `send`. Default: such a client is closed.
    pub fn messages(mut self, backend: impl Backend) -> Self {
        self.shared.messages = Some(Box::new(backend));
        self
    }

    /// Serves the API under `/api/`, to those who have this key. Default: there is no API.
    pub fn api_key(mut self, key: impl Into<Secret>) -> Self {
        self.shared.api_key = Some(key.into());
        self
    }

    /// Sets the one tenant that it serves. Default: `default`.
    pub fn tenant(mut self, tenant: impl Into<String>) -> Self {
        self.shared.tenant = tenant.into();
        self.shared.verifier.tenant.clone_from(&self.shared.tenant);
        self
    }

    /// Adds a namespace, in place of any of that name.
    pub fn namespace(mut self, namespace: Namespace) -> Self {
        self.namespaces.push(namespace);
        self
    }

    /// Gives the other dialects each publication that is sent through the API. Default: off.
    pub fn share(mut self, is_shared: bool) -> Self {
        self.shared.is_shared = is_shared;
        self
    }

    /// Adjusts the limits that all dialects have, such as the cap on connections.
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.shared.limits = adjust(self.shared.limits);
        self
    }

    /// The most channels of one connection. Default: 128.
    pub fn max_channels(mut self, count: usize) -> Self {
        self.shared.max_channels = count;
        self
    }

    /// The time between the protocol's own pings, of a second at least. Default: 25 s.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.shared.ping_interval =
            interval.clamp(Duration::from_secs(1), Duration::from_hours(24));
        self
    }

    /// How long a client has to answer one. Default: 8 s.
    pub fn pong_timeout(mut self, timeout: Duration) -> Self {
        self.shared.pong_timeout = timeout.min(Duration::from_hours(24));
        self
    }

    /// Makes the dialect.
    pub fn build(mut self) -> Centrifugo {
        self.shared.namespaces = Namespaces::new(self.namespaces);
        // A channel's joins and leaves are a second key.
        let keys = self.shared.max_channels.saturating_mul(2);
        self.shared.limits = self.shared.limits.subscriptions(keys);
        Centrifugo(Arc::new(self.shared))
    }
}

impl fmt::Debug for CentrifugoBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CentrifugoBuilder")
            .field("namespaces", &self.namespaces)
            .finish_non_exhaustive()
    }
}
