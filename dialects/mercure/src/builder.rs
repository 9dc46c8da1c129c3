//! The dialect's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::jwt::Keyring;
use isogloss_core::{DEFAULT_TENANT, Limits, Principal};

use crate::dialect::Shared;
use crate::origins::Origins;
use crate::token::{Right, Verifier};
use crate::{Mercure, Origin};

/// Configures a [`Mercure`]. With neither [`keys`](Self::keys) nor
/// [`anonymous`](Self::anonymous), it admits no one.
#[must_use]
pub struct MercureBuilder {
    keys: Option<Keyring>,
    is_anonymous: bool,
    tenant: String,
    origins: Vec<Origin>,
    history_size: usize,
    history_age: Option<Duration>,
    is_shared: bool,
    limits: Limits,
    max_update_bytes: usize,
}

impl MercureBuilder {
    pub(crate) fn new() -> Self {
        Self {
            keys: None,
            is_anonymous: false,
            tenant: DEFAULT_TENANT.into(),
            origins: Vec::new(),
            history_size: 1000,
            history_age: None,
            is_shared: false,
            limits: Limits::default(),
            max_update_bytes: 1 << 20,
        }
    }

    /// Verifies the tokens of publishers and subscribers.
    pub fn keys(mut self, keys: Keyring) -> Self {
        self.keys = Some(keys);
        self
    }

    /// Lets a client with no token subscribe, and get public updates. Default: off.
    pub fn anonymous(mut self, is_allowed: bool) -> Self {
        self.is_anonymous = is_allowed;
        self
    }

    /// Sets the one tenant that it serves. Default: `default`.
    pub fn tenant(mut self, tenant: impl Into<String>) -> Self {
        self.tenant = tenant.into();
        self
    }

    /// Lets pages of these origins read the hub's answers, and publish by cookie. Default: none.
    pub fn origins(mut self, origins: impl IntoIterator<Item = Origin>) -> Self {
        self.origins = origins.into_iter().collect();
        self
    }

    /// How many updates are kept, over all topics. Default: 1,000.
    pub fn history_size(mut self, count: usize) -> Self {
        self.history_size = count;
        self
    }

    /// For how long an update is kept at most. Default: until newer ones displace it.
    pub fn history_age(mut self, age: Duration) -> Self {
        self.history_age = Some(age);
        self
    }

    /// Gives the other dialects each update that is posted here, on its first topic. Default: off.
    pub fn share(mut self, is_shared: bool) -> Self {
        self.is_shared = is_shared;
        self
    }

    /// Adjusts the limits that all dialects have, such as the cap on connections.
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.limits = adjust(self.limits);
        self
    }

    /// The largest body of a `POST`. Default: 1 MiB.
    pub fn max_update_bytes(mut self, bytes: usize) -> Self {
        self.max_update_bytes = bytes;
        self
    }

    /// Makes the dialect.
    pub fn build(self) -> Mercure {
        let verifier = |right| Verifier {
            keys: self.keys.clone(),
            tenant: self.tenant.clone(),
            right,
        };
        Mercure(Arc::new(Shared {
            subscribers: verifier(Right::Subscribe),
            publishers: verifier(Right::Publish),
            anonymous: (self.is_anonymous).then(|| Principal::anonymous(&self.tenant)),
            filters: Default::default(),
            tenant: self.tenant,
            origins: Origins(self.origins),
            history_size: self.history_size,
            history_age: self.history_age,
            is_shared: self.is_shared,
            limits: self.limits,
            max_update_bytes: self.max_update_bytes,
        }))
    }
}

impl fmt::Debug for MercureBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MercureBuilder")
            .field("tenant", &self.tenant)
            .finish_non_exhaustive()
    }
}
