//! What a dialect's file is given to mount itself with.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use isogloss_core::http::Route;
use isogloss_core::{AuthError, Authenticator, Credential, Dialect, Hub, Principal, async_trait};
use isogloss_listener::{Listener, ListenerBuilder};
use isogloss_nats::Nats;
use serde::Deserialize;

use super::reload::{Live, Reloads, Swap};
use crate::callback::Callback;
use crate::config::Config;

/// The gateway while it is put together.
pub(crate) struct Setup<'a> {
    pub(crate) config: &'a Config,
    pub(crate) hub: &'a Hub,
    /// Present in a cluster.
    pub(crate) nats: Option<&'a Nats>,
    listener: ListenerBuilder,
    control_routes: Vec<Route>,
    /// A setting that needs the backend asks [`callback`](Self::callback) for it.
    pub(crate) callback: Option<Callback>,
    is_callback_used: AtomicBool,
    reloads: Reloads,
    last_work: Vec<LastWork>,
}

/// Work that outlives the sockets, and its name for the log.
pub(super) type LastWork = (&'static str, Pin<Box<dyn Future<Output = ()> + Send>>);

/// Who checks a dialect's credentials: the value of its `auth` key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Auth {
    /// The gateway, by the dialect's own secrets.
    #[default]
    Local,
    /// The backend.
    Callback,
    /// The gateway, and then the backend for what the gateway does not know.
    Both,
}

impl<'a> Setup<'a> {
    pub(super) fn new(
        config: &'a Config,
        hub: &'a Hub,
        nats: Option<&'a Nats>,
        listener: ListenerBuilder,
    ) -> Result<Self> {
        let reloads = Reloads::default();
        let mut setup = Self {
            config,
            hub,
            nats,
            listener,
            control_routes: Vec::new(),
            callback: None,
            is_callback_used: AtomicBool::new(false),
            reloads,
            last_work: Vec::new(),
        };
        if let Some(settings) = &config.settings.callback {
            setup.callback = Some(Callback::new(settings, &mut setup)?);
        }
        Ok(setup)
    }

    /// Serves a dialect on every client address.
    pub(crate) fn mount(&mut self, dialect: impl Dialect) {
        let listener = std::mem::replace(&mut self.listener, Listener::builder(self.hub));
        self.listener = listener.mount(dialect);
    }

    /// Adds a route under `/_isogloss/` to the control API, behind its key.
    pub(crate) fn control_route(&mut self, route: Route) {
        self.control_routes.push(route);
    }

    /// The client of the backend, which the setting `key` has asked for.
    pub(crate) fn callback(&self, key: &str) -> Result<Callback> {
        let missing = || {
            self.config
                .error(key, "needs a [callback] table, with the backend's url")
        };
        self.is_callback_used.store(true, Relaxed);
        self.callback.clone().ok_or_else(missing)
    }

    /// A dialect's authenticator, as its `auth` key asks.
    ///
    /// `local` makes the gateway's own, one for each secret in force, which are tried in turn. It
    /// is called again on SIGHUP, so it must read its table from the config that it is given.
    pub(crate) fn authenticator(
        &mut self,
        dialect: &'static str,
        auth: Auth,
        local: impl Fn(&Config) -> Result<Vec<Arc<dyn Authenticator>>> + Send + 'static,
    ) -> Result<Authenticators> {
        let backend = || self.callback(&format!("{dialect}.auth"));
        let backend = (auth != Auth::Local).then(backend).transpose()?;
        let backend = backend.map(|callback| callback.authenticator(dialect));
        let in_turn = self.live(move |config| {
            let mut all = if auth == Auth::Callback {
                Vec::new()
            } else {
                local(config)?
            };
            all.extend(backend.clone());
            Ok(all)
        });
        in_turn.map(Authenticators)
    }

    /// A value that `make` makes now, and again from the fresh config on each SIGHUP.
    pub(crate) fn live<T: Send + Sync + 'static>(
        &mut self,
        make: impl Fn(&Config) -> Result<T> + Send + 'static,
    ) -> Result<Live<T>> {
        let live = Live::new(make(self.config)?);
        let shared = live.clone();
        self.on_reload(move |fresh| Ok(shared.swap_for(make(fresh)?)));
        Ok(live)
    }

    /// On SIGHUP, has `prepare` read the fresh config. What it returns runs only if no part failed.
    pub(crate) fn on_reload(&mut self, prepare: impl Fn(&Config) -> Result<Swap> + Send + 'static) {
        self.reloads.add(prepare);
    }

    /// Has a drain wait a little for `work`, once the clients' sockets are closed.
    pub(crate) fn after_drain(
        &mut self,
        name: &'static str,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        self.last_work.push((name, Box::pin(work)));
    }

    pub(super) fn finish(self) -> (ListenerBuilder, Vec<Route>, Reloads, Vec<LastWork>) {
        if self.callback.is_some() && !self.is_callback_used.into_inner() {
            tracing::warn!("nothing uses [callback]; set auth = \"callback\" in a dialect's table");
        }
        (
            self.listener,
            self.control_routes,
            self.reloads,
            self.last_work,
        )
    }
}

/// Several authenticators, of which the first that knows a credential decides.
#[derive(Clone)]
pub(crate) struct Authenticators(Live<Vec<Arc<dyn Authenticator>>>);

#[async_trait]
impl Authenticator for Authenticators {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        for authenticator in self.0.get().iter() {
            match authenticator.authenticate(credential).await {
                Err(AuthError::Invalid) => {}
                verdict => return verdict,
            }
        }
        Err(AuthError::Invalid)
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        for authenticator in self.0.get().iter() {
            match authenticator.revalidate(credential).await {
                Err(AuthError::Invalid) => {}
                verdict => return verdict,
            }
        }
        Err(AuthError::Invalid)
    }

    /// Only the backend can be out of reach, and it comes last.
    fn grace(&self) -> std::time::Duration {
        self.0
            .get()
            .last()
            .map(|last| last.grace())
            .unwrap_or_default()
    }
}
