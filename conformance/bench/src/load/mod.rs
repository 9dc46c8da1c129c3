//! The load generator: one thread, one epoll set and one read buffer for all connections.
//!
//! It is written on bare sockets because a general WebSocket client costs more for each message
//! than the servers that it would measure.

pub(crate) mod centrifugo;
pub(crate) mod frames;
mod ledger;
mod publisher;
pub(crate) mod pusher;
pub(crate) mod roaming;
mod shape;
mod socket;
mod subscriber;
pub(crate) mod wire;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mio::{Events, Poll, Token};

use self::ledger::Ledger;
use self::publisher::Publisher;
pub(crate) use self::shape::Shape;
use self::socket::Socket;
use self::subscriber::Subscriber;
use self::wire::Wire;

/// After this long with no event and no answer, what is outstanding counts as lost.
const PATIENCE: Duration = Duration::from_secs(30);
/// Few enough for any server's backlog, since a refused SYN is repeated only after a second.
const HANDSHAKES_AT_ONCE: usize = 100;
/// Few enough that the publisher's answer never waits long behind subscribers.
const SOCKETS_PER_TURN: usize = 32;
/// As browsers make it.
const DEFLATE_OFFER: &str =
    "Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n";

/// Where a server is, and how to talk to it.
#[derive(Debug, Clone)]
pub(crate) struct Target {
    pub(crate) wire: Wire,
    pub(crate) subscribe_at: SocketAddr,
    pub(crate) publish_at: SocketAddr,
    /// Whether what listens at `publish_at` is a Redis that the server reads.
    pub(crate) is_fed_by_redis: bool,
    pub(crate) tls: Option<Arc<rustls::ClientConfig>>,
    /// Whether subscribers ask for permessage-deflate, and insist on it.
    pub(crate) is_compressed: bool,
    pub(crate) secret: String,
}

/// Subscribers and their publisher. Dropping it resets their connections.
pub(crate) struct Load {
    target: Target,
    shape: Shape,
    poll: Poll,
    events: Events,
    scratch: Vec<u8>,
    subscribers: Vec<(Socket, Subscriber)>,
    /// Each is connected when first needed, because servers close a connection that asks nothing.
    /// Their tokens follow the subscribers'.
    publishers: Vec<Option<(Socket, Publisher)>>,
    ledger: Ledger,
    unconfirmed: usize,
    last_progress: Instant,
    pub(crate) deliveries: usize,
    /// What subscribers have read: frames with their headers, without TLS's overhead.
    pub(crate) bytes: usize,
}

impl Load {
    /// Connects the subscribers, each as a user of its own, and waits until all are subscribed.
    pub(crate) fn join(target: &Target, shape: Shape) -> Result<Self> {
        Self::join_with(target, shape, |subscriber| shape.ids_of(subscriber))
    }

    /// Like [`Self::join`], with the ids that each subscribes to given by `ids_of`.
    pub(crate) fn join_with(
        target: &Target,
        shape: Shape,
        ids_of: impl Fn(usize) -> Vec<String>,
    ) -> Result<Self> {
        let mut load = Self {
            target: target.clone(),
            shape,
            poll: Poll::new()?,
            events: Events::with_capacity(SOCKETS_PER_TURN),
            scratch: vec![0; 256 * 1024],
            subscribers: Vec::with_capacity(shape.subscribers),
            publishers: (0..shape.publishers).map(|_| None).collect(),
            ledger: Ledger::new(shape),
            unconfirmed: 0,
            last_progress: Instant::now(),
            deliveries: 0,
            bytes: 0,
        };
        let Target { wire, secret, .. } = target;
        for index in 0..shape.subscribers {
            load.run_until(|load| load.unconfirmed < HANDSHAKES_AT_ONCE)?;
            let user = shape.first_number + index;
            let ids = ids_of(index);
            let greeting = wire.greeting(secret, user, shape.topic, &ids)?;
            let topic = wire.topic_of(shape.topic, ids.first().map(String::as_str));
            let mut socket = load.connect(target.subscribe_at, Token(index))?;
            let mut opening = wire.opening(secret, user, &topic)?;
            if target.is_compressed {
                opening.insert_str(opening.len() - "\r\n".len(), DEFLATE_OFFER);
            }
            socket.send(opening.as_bytes())?;
            let mut subscriber = Subscriber::new(*wire, greeting);
            subscriber.is_compressed = target.is_compressed;
            let room = ids.first().filter(|_| *wire == Wire::PusherPresence);
            subscriber.member =
                room.map(|room| (pusher::Member::new(secret, user, room), Vec::new()));
            load.subscribers.push((socket, subscriber));
            load.unconfirmed += 1;
        }
        load.run_until(|load| load.unconfirmed == 0)?;
        Ok(load)
    }

    /// Waits until each member of a presence channel has exactly the list that `list_of` gives it.
    pub(crate) fn await_lists(&mut self, list_of: impl Fn(usize) -> BTreeSet<usize>) -> Result<()> {
        let started = Instant::now();
        for index in 0..self.subscribers.len() {
            let expected = list_of(index);
            while (self.subscribers[index].1.member.as_ref()).is_none_or(|it| it.0.list != expected)
            {
                ensure!(started.elapsed() < PATIENCE, "a member's list stayed wrong");
                self.turn(Duration::from_millis(100))?;
            }
        }
        Ok(())
    }

    /// Has every subscriber send a message with `padding` extra bytes, and waits for the answers.
    pub(crate) fn round_trip(&mut self, padding: usize) -> Result<()> {
        let frame = self.target.wire.round_trip(padding);
        self.last_progress = Instant::now();
        for index in 0..self.subscribers.len() {
            self.run_until(|load| load.unconfirmed < HANDSHAKES_AT_ONCE)?;
            let (socket, subscriber) = &mut self.subscribers[index];
            subscriber.expect_confirmation();
            socket.send(&frame)?;
            self.unconfirmed += 1;
        }
        self.run_until(|load| load.unconfirmed == 0)
    }

    /// Publishes with at most `window` requests undelivered while `more` says so, and then drains.
    pub(crate) fn flood(&mut self, window: usize, mut more: impl FnMut() -> bool) -> Result<()> {
        while more() {
            while !self.try_publish(window, Instant::now())? {
                self.turn(PATIENCE)?;
            }
        }
        self.drain()
    }

    /// Sends the next request, unless every publisher awaits an answer or `window` requests are
    /// undelivered. Its latency counts from `due`.
    pub(crate) fn try_publish(&mut self, window: usize, due: Instant) -> Result<bool> {
        if self.is_drained() {
            self.last_progress = Instant::now();
        }
        let Some(index) = self.publishers.iter().position(is_free) else {
            return Ok(false);
        };
        if self.publishers[index].is_none() {
            let (publisher, opening) = Publisher::new(self.target.wire, &self.target.secret)?;
            let publisher = publisher.through_redis(self.target.is_fed_by_redis);
            let token = Token(self.subscribers.len() + index);
            let mut socket = self.connect(self.target.publish_at, token)?;
            socket.send(opening.as_bytes())?;
            self.publishers[index] = Some((socket, publisher));
        }
        match &mut self.publishers[index] {
            Some((socket, publisher))
                if publisher.is_ready() && self.ledger.undelivered() < window =>
            {
                socket.send(&publisher.request(&self.shape, self.ledger.enter(due))?)?;
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Waits until every subscriber has every event. It is an error if one never does.
    pub(crate) fn drain(&mut self) -> Result<()> {
        self.run_until(Self::is_drained)
    }

    pub(crate) fn publishers(&self) -> usize {
        self.shape.publishers
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.ledger.undelivered() == 0 && self.publishers.iter().all(is_free)
    }

    /// From now on, times each request to each subscriber.
    pub(crate) fn record_latencies(&mut self) {
        self.ledger.latencies = Some(Vec::new());
    }

    pub(crate) fn take_latencies(&mut self) -> Vec<Duration> {
        self.ledger.latencies.take().unwrap_or_default()
    }

    /// Serves the sockets that are ready, waiting up to `timeout` for one.
    pub(crate) fn turn(&mut self, timeout: Duration) -> Result<()> {
        let before = (self.deliveries, self.unconfirmed);
        let was_idle = self.unconfirmed == 0 && self.is_drained();
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => return Ok(()),
            polled => polled?,
        }
        for event in &self.events {
            let Token(index) = event.token();
            let Some((socket, subscriber)) = self.subscribers.get_mut(index) else {
                let publisher = &mut self.publishers[index - self.subscribers.len()];
                hear(publisher, &mut self.scratch)?;
                continue;
            };
            let (had, was_counting) = (subscriber.received, subscriber.is_counting());
            socket.exchange(&mut self.scratch, |bytes| {
                self.bytes += bytes.len();
                subscriber.take(bytes)
            })?;
            if !subscriber.replies.is_empty() {
                socket.send(&std::mem::take(&mut subscriber.replies))?;
            }
            self.unconfirmed -= usize::from(subscriber.is_counting() && !was_counting);
            self.deliveries += subscriber.received - had;
            self.ledger.credit(index, had..subscriber.received)?;
        }
        // In a full turn, a lone publisher's event may be far back in epoll's queue.
        if let [only] = &mut self.publishers[..]
            && !is_free(only)
            && self.events.iter().count() == SOCKETS_PER_TURN
        {
            hear(only, &mut self.scratch)?;
        }
        if was_idle || before != (self.deliveries, self.unconfirmed) {
            self.last_progress = Instant::now();
        }
        self.check_progress()
    }

    fn check_progress(&self) -> Result<()> {
        ensure!(
            self.last_progress.elapsed() < PATIENCE,
            "nothing came for {PATIENCE:?}: {} subscribers have lost events, and {} await an answer",
            self.ledger.subscribers_waiting(),
            self.unconfirmed,
        );
        Ok(())
    }

    fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_done(self) {
            self.turn(PATIENCE)?;
        }
        Ok(())
    }

    fn connect(&self, address: SocketAddr, token: Token) -> Result<Socket> {
        Socket::connect(
            address,
            self.target.tls.as_ref(),
            self.poll.registry(),
            token,
        )
    }
}

fn is_free(publisher: &Option<(Socket, Publisher)>) -> bool {
    publisher.as_ref().is_none_or(|it| it.1.is_ready())
}

fn hear(connected: &mut Option<(Socket, Publisher)>, scratch: &mut [u8]) -> Result<()> {
    let Some((socket, publisher)) = connected else {
        return Ok(());
    };
    let heard = socket.exchange(scratch, |bytes| publisher.take(bytes));
    if publisher.is_dismissed {
        *connected = None;
        return Ok(());
    }
    heard
}
