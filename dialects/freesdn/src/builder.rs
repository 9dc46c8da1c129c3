//! The event socket's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::jwt::Keyring;
use isogloss_core::{Authenticator, Limits};

use crate::dialect::Shared;
use crate::origins::Origins;
use crate::permissions::PermissionMap;
use crate::token::Verifier;
use crate::{FreeSdn, Sites};

const AVAILABLE_EVENTS: [&str; 17] = [
    "device.discovered",
    "device.updated",
    "device.deleted",
    "device.status.changed",
    "controller.connected",
    "controller.disconnected",
    "controller.sync.started",
    "controller.sync.completed",
    "controller.sync.failed",
    "discovery.started",
    "discovery.progress",
    "discovery.completed",
    "discovery.failed",
    "alert.created",
    "alert.resolved",
    "system.startup",
    "system.shutdown",
];

/// Configures a [`FreeSdn`]. With neither [`keys`](Self::keys) nor an
/// [`authenticator`](Self::authenticator), it admits no one.
#[must_use]
pub struct FreeSdnBuilder {
    verifier: Verifier,
    origins: Origins,
    permissions: PermissionMap,
    sites: Option<Box<dyn Sites>>,
    available_events: Vec<String>,
    limits: Limits,
}

impl FreeSdnBuilder {
    pub(crate) fn new() -> Self {
        Self {
            verifier: Verifier {
                keys: None,
                application: None,
                closes_on_expiry: false,
            },
            origins: Origins::default(),
            permissions: PermissionMap::default(),
            sites: None,
            available_events: AVAILABLE_EVENTS.map(String::from).into(),
            limits: Limits::default()
                .connections(5000)
                .connections_per_user(25)
                .subscriptions(200)
                .message_rate(5, Duration::from_secs(1)),
        }
    }

    /// Verifies FreeSDN's access tokens.
    pub fn keys(mut self, keys: Keyring) -> Self {
        self.verifier.keys = Some(keys);
        self
    }

    /// Decides on every token but those that the [`keys`](Self::keys) show to be expired or of the
    /// wrong kind, at connection and at each revalidation. Its principal has the site grants.
    pub fn authenticator(mut self, authenticator: impl Authenticator) -> Self {
        self.verifier.application = Some(Box::new(authenticator));
        self
    }

    /// Closes a socket when its token expires. By default it stays open, as in FreeSDN.
    pub fn close_on_expiry(mut self, closes: bool) -> Self {
        self.verifier.closes_on_expiry = closes;
        self
    }

    /// Sets the foreign origins whose pages may connect, each as `scheme://host[:port]`.
    /// Default, as in FreeSDN: `http://localhost:3000` and `http://localhost:5173`.
    pub fn origins(mut self, origins: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.origins = Origins::new(origins);
        self
    }

    /// Opens the events named `<family>.…` to those who hold `permission`, in place of FreeSDN's
    /// rule if it has one. `admin` and `system` stay with super admins.
    pub fn permission(mut self, family: impl Into<String>, permission: impl Into<String>) -> Self {
        self.permissions.insert(family.into(), permission.into());
        self
    }

    /// Checks the ids in `set_filters`. By default each is taken to be a site of the organization.
    pub fn sites(mut self, sites: impl Sites) -> Self {
        self.sites = Some(Box::new(sites));
        self
    }

    /// Sets the names that `connected` lists, which restrict nothing. Default: FreeSDN's 17.
    pub fn available_events(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.available_events = names.into_iter().map(Into::into).collect();
        self
    }

    /// Adjusts the limits, which start as FreeSDN's: 5,000 connections, 25 for a user, 200
    /// subscriptions, and 5 messages a second.
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.limits = adjust(self.limits);
        self
    }

    /// Makes the dialect.
    pub fn build(self) -> FreeSdn {
        FreeSdn(Arc::new(Shared {
            authenticator: Arc::new(self.verifier),
            origins: self.origins,
            permissions: self.permissions,
            sites: self.sites,
            available_events: self.available_events,
            limits: self.limits,
            sequence: 0.into(),
            active_connections: 0.into(),
        }))
    }
}

impl fmt::Debug for FreeSdnBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FreeSdnBuilder")
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
