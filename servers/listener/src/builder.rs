//! Setting up a listener.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use isogloss_core::http::Route;
use isogloss_core::transport::Mount;
use isogloss_core::{Dialect, Hub};

use crate::census::Census;
use crate::listener::Shared;
use crate::router::Router;
use crate::{Listener, MountError, Network};

/// Chooses what a [`Listener`] serves, and its limits.
#[derive(Debug)]
#[must_use]
pub struct ListenerBuilder {
    hub: Hub,
    mounts: Vec<Mount>,
    routes: Vec<Route>,
    trusted_proxies: Vec<Network>,
    proxy_protocol: bool,
    compression: bool,
    max_connections: usize,
    max_connections_per_address: Option<usize>,
    header_timeout: Duration,
    ping_interval: Duration,
}

/// The most sockets that may be speaking plain HTTP, or nothing yet, at once.
const MAX_HTTP_CONNECTIONS: usize = 65_536;

/// An address at its cap of WebSockets can still be told so, and use HTTP routes.
const HTTP_HEADROOM_PER_ADDRESS: usize = 32;

/// Timers are set this far ahead at most, so that no setting can overflow the clock.
const LONGEST_INTERVAL: Duration = Duration::from_secs(365 * 24 * 3600);

impl ListenerBuilder {
    pub(crate) fn new(hub: &Hub) -> Self {
        Self {
            hub: hub.clone(),
            mounts: Vec::new(),
            routes: Vec::new(),
            trusted_proxies: Vec::new(),
            proxy_protocol: false,
            compression: false,
            max_connections: 1_000_000,
            max_connections_per_address: None,
            header_timeout: Duration::from_secs(10),
            ping_interval: Duration::from_secs(25),
        }
    }

    /// Serves a dialect's socket and routes.
    pub fn mount(mut self, dialect: impl Dialect) -> Self {
        self.mounts.push(Mount::new(&self.hub, dialect));
        self
    }

    /// Serves an HTTP route.
    pub fn route(mut self, route: Route) -> Self {
        self.routes.push(route);
        self
    }

    /// Believes `X-Forwarded-For` and `X-Forwarded-Proto` from these addresses. Default: from none.
    pub fn trusted_proxies(mut self, networks: impl IntoIterator<Item = Network>) -> Self {
        self.trusted_proxies = networks.into_iter().collect();
        self
    }

    /// Lets a [trusted proxy](Self::trusted_proxies) start a connection with a PROXY protocol
    /// header, of version 1 or 2, whose source is then the client's address. One that sends none is
    /// served as before. It has no effect on a listener within another server. Default: off.
    pub fn proxy_protocol(mut self, is_read: bool) -> Self {
        self.proxy_protocol = is_read;
        self
    }

    /// Agrees to permessage-deflate with the WebSocket clients that offer it. An event is compressed
    /// once for all of them, and one under 256 bytes goes as it is. Default: off.
    pub fn compression(mut self, is_offered: bool) -> Self {
        self.compression = is_offered;
        self
    }

    /// Caps the WebSockets and event streams of all dialects, authenticated or not. Past it a
    /// handshake gets 503, a stream is told to come back, and HTTP routes still work.
    /// Default: 1,000,000.
    pub fn max_connections(mut self, count: usize) -> Self {
        self.max_connections = count;
        self
    }

    /// Caps those of one address, or one IPv6 /64. Past it a handshake gets 429.
    /// Default: no cap, since many clients may share a proxy.
    pub fn max_connections_per_address(mut self, count: usize) -> Self {
        self.max_connections_per_address = Some(count);
        self
    }

    /// How long a new socket has for its TLS handshake and first request's headers. Default: 10 s.
    pub fn header_timeout(mut self, timeout: Duration) -> Self {
        self.header_timeout = timeout.min(LONGEST_INTERVAL);
        self
    }

    /// How often each WebSocket is pinged. One that has sent nothing, not even a pong, for two
    /// whole intervals is closed. An event stream gets a comment as often. Keep it under your
    /// proxy's idle time-out. Default: 25 s.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.ping_interval = interval.clamp(Duration::from_millis(1), LONGEST_INTERVAL);
        self
    }

    /// Makes the listener, unless two dialects or routes claim the same requests.
    pub fn build(self) -> Result<Listener, MountError> {
        let per_address = self.max_connections_per_address;
        let http_per_address = per_address.map(|cap| cap.saturating_add(HTTP_HEADROOM_PER_ADDRESS));
        Ok(Listener(Arc::new(Shared {
            router: Router::new(self.mounts, self.routes)?,
            hub: self.hub,
            trusted_proxies: self.trusted_proxies,
            proxy_protocol: self.proxy_protocol,
            compression: self.compression,
            connections: Census::new(self.max_connections, per_address),
            http_connections: Census::new(MAX_HTTP_CONNECTIONS, http_per_address),
            header_timeout: self.header_timeout,
            ping_interval: self.ping_interval,
            workers: OnceLock::new(),
            accepting: Default::default(),
            serving_http: Default::default(),
        })))
    }
}
