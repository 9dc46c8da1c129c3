//! What a plug-in is given to mount itself with.

use std::fmt;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use isogloss_core::http::Route;
use isogloss_core::{BoxError, Dialect, Hub};
use isogloss_listener::{Listener, ListenerBuilder};

use super::reload::{Live, Reloads, Swap};
use crate::cluster::Cluster;
use crate::feed::Feeds;
use crate::webhook::Webhooks;
use crate::{Callback, Config, Error};

/// The gateway while it is put together.
pub struct Setup<'a> {
    config: &'a Config,
    hub: &'a Hub,
    mode: Mode<'a>,
    /// A setting that needs the backend asks [`callback`](Self::callback) for it.
    pub(crate) callback: Option<Callback>,
    is_callback_used: AtomicBool,
    pub(crate) feeds: Feeds,
    pub(crate) webhooks: Webhooks,
    parts: Parts,
}

#[derive(Clone, Copy)]
pub(super) enum Mode<'a> {
    Trial,
    Alone,
    Clustered(#[cfg_attr(not(feature = "nats"), expect(dead_code))] &'a Cluster),
}

/// What the plug-ins have added.
pub(super) struct Parts {
    pub(super) listener: ListenerBuilder,
    pub(super) control_routes: Vec<Route>,
    pub(super) hooks: Hooks,
}

/// What the plug-ins want done at the start, at a reload and at the end.
#[derive(Default)]
pub(super) struct Hooks {
    pub(super) announcements: Vec<(&'static str, String)>,
    pub(super) on_listening: Vec<Box<dyn FnOnce(SocketAddr) + Send>>,
    pub(super) reloads: Reloads,
    pub(super) last_work: Vec<LastWork>,
}

/// Work that outlives the sockets.
pub(super) struct LastWork {
    pub(super) name: &'static str,
    pub(super) limit: Duration,
    pub(super) work: Pin<Box<dyn Future<Output = Result<(), BoxError>> + Send>>,
}

impl<'a> Setup<'a> {
    /// The settings.
    pub fn config(&self) -> &'a Config {
        self.config
    }

    /// The hub that every dialect shares.
    pub fn hub(&self) -> &'a Hub {
        self.hub
    }

    /// The broker, in a cluster, for state that does not fit the hub's tables.
    #[cfg(feature = "nats")]
    pub fn nats(&self) -> Option<&'a isogloss_nats::Nats> {
        match self.mode {
            Mode::Clustered(cluster) => Some(&cluster.0),
            Mode::Trial | Mode::Alone => None,
        }
    }

    /// Whether this is `check-config`, for which a plug-in opens no port, calls no one, and
    /// changes nothing outside the data directory.
    pub fn is_trial(&self) -> bool {
        matches!(self.mode, Mode::Trial)
    }

    /// Serves a dialect on every client address.
    pub fn mount(&mut self, dialect: impl Dialect) {
        self.change_listener(|listener| listener.mount(dialect));
    }

    /// Serves a route on every client address, to anyone.
    pub fn route(&mut self, route: Route) {
        self.change_listener(|listener| listener.route(route));
    }

    /// Adds a route under `/_isogloss/` to the control API, behind its key.
    pub fn control_route(&mut self, route: Route) {
        self.parts.control_routes.push(route);
    }

    /// The client of the backend, which the setting `key` has asked for.
    pub fn callback(&self, key: &str) -> Result<Callback, Error> {
        let missing = || {
            self.config
                .error(key, "needs a [callback] table, with the backend's url")
        };
        self.is_callback_used.store(true, Relaxed);
        self.callback.clone().ok_or_else(missing)
    }

    /// A value that `make` makes now, and again from the fresh config on each SIGHUP. List the
    /// keys that it reads in the [manifest](crate::Manifest::reloads).
    pub fn live<T: Send + Sync + 'static>(
        &mut self,
        make: impl Fn(&Config) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<Live<T>, Error> {
        let made = make(self.config).map_err(anyhow::Error::from_boxed);
        let live = Live::new(made.map_err(Error::new)?);
        let shared = live.clone();
        self.on_reload(move |fresh| Ok(shared.swap_for(make(fresh)?)));
        Ok(live)
    }

    /// On SIGHUP, has `prepare` read the fresh config. What it returns runs only if no part failed.
    pub fn on_reload(
        &mut self,
        prepare: impl Fn(&Config) -> Result<Swap, BoxError> + Send + 'static,
    ) {
        self.parts.hooks.reloads.add(prepare);
    }

    /// Adds a line to those that a start prints. It must show no secret.
    pub fn announce(&mut self, name: &'static str, text: impl Into<String>) {
        self.parts.hooks.announcements.push((name, text.into()));
    }

    /// Tells `take` the first client address, with its real port, before any request is served.
    pub fn on_listening(&mut self, take: impl FnOnce(SocketAddr) + Send + 'static) {
        self.parts.hooks.on_listening.push(Box::new(take));
    }

    /// Has a drain wait up to `limit` for `work`, once the clients' sockets are closed. If it
    /// fails, so does the program. `name` is for the log.
    pub fn after_drain(
        &mut self,
        name: &'static str,
        limit: Duration,
        work: impl Future<Output = Result<(), BoxError>> + Send + 'static,
    ) {
        let work = Box::pin(work);
        self.parts
            .hooks
            .last_work
            .push(LastWork { name, limit, work });
    }

    pub(super) fn new(
        config: &'a Config,
        hub: &'a Hub,
        mode: Mode<'a>,
        listener: ListenerBuilder,
    ) -> anyhow::Result<Self> {
        let mut setup = Self {
            config,
            hub,
            mode,
            callback: None,
            is_callback_used: AtomicBool::new(false),
            feeds: Feeds::default(),
            webhooks: Webhooks::default(),
            parts: Parts {
                listener,
                control_routes: Vec::new(),
                hooks: Hooks::default(),
            },
        };
        if let Some(settings) = &config.settings.callback {
            setup.callback = Some(Callback::new(settings, &mut setup)?);
        }
        Ok(setup)
    }

    pub(super) fn finish(self) -> Parts {
        if self.callback.is_some() && !self.is_callback_used.into_inner() {
            tracing::warn!("nothing uses [callback]; set auth = \"callback\" in a dialect's table");
        }
        self.parts
    }

    fn change_listener(&mut self, change: impl FnOnce(ListenerBuilder) -> ListenerBuilder) {
        let listener = std::mem::replace(&mut self.parts.listener, Listener::builder(self.hub));
        self.parts.listener = change(listener);
    }
}

impl fmt::Debug for Setup<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Setup").field(self.config).finish()
    }
}
