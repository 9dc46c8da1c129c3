//! The dialect's settings.

use std::fmt;
use std::sync::Arc;

use isogloss_core::jwt::Keyring;
use isogloss_core::{Authenticator, Authorizer, Limits};

use crate::Cozy;
use crate::cookies::CookieNames;
use crate::dialect::Shared;
use crate::hosts::Hosts;
use crate::token::Verifier;

/// Configures a [`Cozy`]. With neither [`keys`](Self::keys) nor an
/// [`authenticator`](Self::authenticator), it admits no one.
#[must_use]
pub struct CozyBuilder {
    keys: Option<Keyring>,
    authenticator: Option<Box<dyn Authenticator>>,
    authorizer: Option<Box<dyn Authorizer>>,
    cookies: CookieNames,
    closes_on_expiry: bool,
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
            authorizer: None,
            cookies: CookieNames(vec!["cozysessid".into(), "sess-*".into()]),
            closes_on_expiry: false,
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

    /// Decides on the subscriptions that a scope alone does not allow, such as to a file within a
    /// directory that the scope names. By default they are refused.
    pub fn authorizer(mut self, authorizer: impl Authorizer) -> Self {
        self.authorizer = Some(Box::new(authorizer));
        self
    }

    /// Sets the cookies that the [`authenticator`](Self::authenticator) is shown with a token. A
    /// name may end in `*`. Default, Cozy's login cookies: `cozysessid` and `sess-*`.
    pub fn cookies(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.cookies = CookieNames(names.into_iter().map(Into::into).collect());
        self
    }

    /// Closes a socket when its token expires. By default it stays open, as in Cozy, whose client
    /// never renews a token by itself.
    pub fn close_on_expiry(mut self, closes: bool) -> Self {
        self.closes_on_expiry = closes;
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
            cookies: match self.authenticator {
                Some(_) => self.cookies,
                None => CookieNames::default(),
            },
            authenticator: Arc::new(Verifier {
                keys: self.keys,
                application: self.authenticator,
                hosts: Arc::clone(&hosts),
                closes_on_expiry: self.closes_on_expiry,
            }),
            authorizer: self.authorizer,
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
