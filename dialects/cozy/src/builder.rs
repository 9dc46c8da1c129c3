//! The dialect's settings.

use std::fmt;
use std::sync::Arc;

use isogloss_core::jwt::Keyring;
use isogloss_core::{Authenticator, Limits};

use crate::Cozy;
use crate::dialect::Shared;
use crate::hosts::Hosts;
use crate::token::Verifier;

/// Configures a [`Cozy`]. With neither [`keys`](Self::keys) nor an
/// [`authenticator`](Self::authenticator), it admits no one.
#[must_use]
pub struct CozyBuilder {
    keys: Option<Keyring>,
    authenticator: Option<Box<dyn Authenticator>>,
    hosts: Hosts,
    open_doctypes: Vec<String>,
    limits: Limits,
    max_notification_bytes: usize,
}

impl CozyBuilder {
    pub(crate) fn new() -> Self {
        Self {
            keys: None,
            authenticator: None,
            hosts: Hosts::default(),
            open_doctypes: vec![
                "io.cozy.auth.confirmations".into(),
                "io.cozy.sharings.initial_sync".into(),
            ],
            limits: Limits::default(),
            max_notification_bytes: 1 << 20,
        }
    }

    /// Verifies the JWTs that carry their own scope: those of the audiences `access` and `cli`.
    pub fn keys(mut self, keys: Keyring) -> Self {
        self.keys = Some(keys);
        self
    }

    /// Decides on every token that the [`keys`](Self::keys) do not settle, such as an
    /// application's. The credential names the host and tenant; the principal's permissions are
    /// the rules of a scope.
    pub fn authenticator(mut self, authenticator: impl Authenticator) -> Self {
        self.authenticator = Some(Box::new(authenticator));
        self
    }

    /// Serves `tenant` at `host`, port included; `*` stands for all other hosts. Once a host is
    /// mapped, those that are not get 404. By default each host is a tenant of that name.
    pub fn host(mut self, host: impl AsRef<str>, tenant: impl Into<String>) -> Self {
        self.hosts.insert(host.as_ref(), tenant.into());
        self
    }

    /// Sets the doctypes that any valid token may subscribe to. Default, as in Cozy:
    /// `io.cozy.auth.confirmations` and `io.cozy.sharings.initial_sync`.
    pub fn open_doctypes(mut self, doctypes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.open_doctypes = doctypes.into_iter().map(Into::into).collect();
        self
    }

    /// Adjusts the limits that all dialects have, such as the largest message.
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.limits = adjust(self.limits);
        self
    }

    /// The largest body of `POST /realtime/:doctype/:id`. Default: 1 MiB.
    pub fn max_notification_bytes(mut self, bytes: usize) -> Self {
        self.max_notification_bytes = bytes;
        self
    }

    /// Makes the dialect.
    pub fn build(self) -> Cozy {
        let hosts = Arc::new(self.hosts);
        Cozy(Arc::new(Shared {
            authenticator: Arc::new(Verifier {
                keys: self.keys,
                application: self.authenticator,
                hosts: Arc::clone(&hosts),
            }),
            hosts,
            open_doctypes: self.open_doctypes,
            limits: self.limits,
            max_notification_bytes: self.max_notification_bytes,
        }))
    }
}

impl fmt::Debug for CozyBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CozyBuilder")
            .field("hosts", &self.hosts)
            .finish_non_exhaustive()
    }
}
