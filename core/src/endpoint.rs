//! Where a dialect is served, and the numbers that it is held to.

use std::time::Duration;

/// A dialect's name, paths, subprotocols and [`Limits`].
///
/// A path that ends in `*` matches all that starts with the rest. The most specific path wins.
#[derive(Debug, Clone)]
#[must_use]
pub struct Endpoint {
    pub(crate) name: String,
    pub(crate) paths: Vec<(String, Option<String>)>,
    pub(crate) subprotocols: Vec<String>,
    pub(crate) limits: Limits,
    pub(crate) keeps_history: bool,
    pub(crate) keeps_presence: bool,
    pub(crate) forms: u8,
    pub(crate) is_event_stream: bool,
}

impl Endpoint {
    /// An endpoint with no path yet. The name labels metrics, and is what
    /// [`Event::with_dialect`](crate::Event::with_dialect) refers to.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            paths: Vec::new(),
            subprotocols: Vec::new(),
            limits: Limits::default(),
            keeps_history: false,
            keeps_presence: false,
            forms: 1,
            is_event_stream: false,
        }
    }

    /// Serves handshakes on `path`.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.paths.push((path.into(), None));
        self
    }

    /// Serves the handshakes on `path` that offer `subprotocol`, leaving the rest to other dialects.
    pub fn shared_path(mut self, path: impl Into<String>, subprotocol: impl Into<String>) -> Self {
        let subprotocol = subprotocol.into();
        self.paths.push((path.into(), Some(subprotocol.clone())));
        self.subprotocol(subprotocol)
    }

    /// Selects `subprotocol` when a client offers it. Among several, the client's order decides.
    pub fn subprotocol(mut self, subprotocol: impl Into<String>) -> Self {
        self.subprotocols.push(subprotocol.into());
        self
    }

    /// Has the dialect asked which events to [keep](crate::Dialect::keep).
    pub fn keeps_history(mut self) -> Self {
        self.keeps_history = true;
        self
    }

    /// Has the node follow [presence](crate::presence) from the start, and not only once one of its
    /// own clients takes a seat.
    pub fn keeps_presence(mut self) -> Self {
        self.keeps_presence = true;
        self
    }

    /// Says in how many forms the dialect writes an event, such as text and binary. Each connection
    /// [has one](crate::Peer::set_form), and an event is encoded once [for each](crate::Encoder::form)
    /// that has subscribers. Default: 1.
    pub fn forms(mut self, count: u8) -> Self {
        self.forms = count.max(1);
        self
    }

    /// Answers a `GET` of the paths with a stream of Server-Sent Events, and serves no WebSocket.
    ///
    /// Such a connection only receives. Its messages go out as they are written, so make each a
    /// [`ServerEvent`](crate::http::ServerEvent). Since an `EventSource` stops for good at any
    /// status but 200, a refusal of 503 or 429 is sent as a stream that says when to come back.
    pub fn event_stream(mut self) -> Self {
        self.is_event_stream = true;
        self
    }

    /// Replaces the default limits.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }
}

/// What a dialect's connections are held to.
#[derive(Debug, Clone)]
#[must_use]
pub struct Limits {
    pub(crate) auth_timeout: Duration,
    pub(crate) revalidate_every: Duration,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) message_bytes: usize,
    pub(crate) unauthenticated_message_bytes: Option<usize>,
    pub(crate) message_rate: Option<(usize, Duration)>,
    pub(crate) connections: usize,
    pub(crate) connections_per_user: usize,
    pub(crate) subscriptions: usize,
    pub(crate) droppable_frames: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            auth_timeout: Duration::from_secs(10),
            revalidate_every: Duration::from_secs(300),
            idle_timeout: None,
            message_bytes: 64 * 1024,
            unauthenticated_message_bytes: None,
            message_rate: None,
            connections: usize::MAX,
            connections_per_user: usize::MAX,
            subscriptions: 10_000,
            droppable_frames: 1024,
        }
    }
}

impl Limits {
    /// How long a connection may stay unauthenticated. Default: 10 s.
    pub fn auth_timeout(mut self, timeout: Duration) -> Self {
        self.auth_timeout = timeout;
        self
    }

    /// How often [`Authenticator::revalidate`](crate::Authenticator::revalidate) is asked.
    /// Default: 5 minutes.
    pub fn revalidate_every(mut self, interval: Duration) -> Self {
        self.revalidate_every = interval;
        self
    }

    /// Closes a connection that has sent no message for this long, unless it holds a subscription
    /// or has work or data pending. Default: never.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = Some(timeout);
        self
    }

    /// The largest message that a client may send, all fragments together. Default: 64 KiB.
    pub fn message_bytes(mut self, bytes: usize) -> Self {
        self.message_bytes = bytes;
        self
    }

    /// A smaller limit on messages until the client is admitted, for a dialect whose messages may
    /// be large. Default: none.
    pub fn unauthenticated_message_bytes(mut self, bytes: usize) -> Self {
        self.unauthenticated_message_bytes = Some(bytes);
        self
    }

    /// Closes a connection that sends more than `count` messages within any `window`, once
    /// authenticated. By default a fast sender is only paced, one message at a time.
    pub fn message_rate(mut self, count: usize, window: Duration) -> Self {
        self.message_rate = Some((count, window));
        self
    }

    /// Caps the dialect's connections, unauthenticated ones included. Default: no cap.
    ///
    /// Past the cap no one is admitted. So that a client can be told why, sockets that
    /// authenticate by message are still upgraded, up to twice the cap.
    pub fn connections(mut self, count: usize) -> Self {
        self.connections = count;
        self
    }

    /// Caps one user's connections. Default: no cap, since many clients may share a token.
    pub fn connections_per_user(mut self, count: usize) -> Self {
        self.connections_per_user = count;
        self
    }

    /// Caps the keys of all of one connection's feeds together. Default: 10,000.
    pub fn subscriptions(mut self, count: usize) -> Self {
        self.subscriptions = count;
        self
    }

    /// How many frames that a [`Policy`](crate::Policy) allows to drop are held for a slow reader.
    /// Default: 1,024.
    pub fn droppable_frames(mut self, count: usize) -> Self {
        self.droppable_frames = count.max(1);
        self
    }
}
