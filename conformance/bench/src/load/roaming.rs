//! Clients that are cut again and again, and come back as an `EventSource` or Centrifugo's SDK does.
//!
//! Unlike the other loads, this one looks into every event.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use memchr::memmem;
use mio::{Events, Poll, Token};

use super::frames::{FrameReader, PING, PONG, TEXT, push_masked};
use super::publisher::Publisher;
use super::shape::{Shape, serial_in};
use super::socket::Socket;
use super::wire::stream_request;
use super::{HANDSHAKES_AT_ONCE, PATIENCE, Target, centrifugo};

const PUBLISH_EVERY: Duration = Duration::from_millis(500);

/// Milliseconds: a client is cut about every 15 s, for about 2 s.
const UNTIL_FIRST_CUT: Range<u64> = 0..15_000;
const CONNECTED: Range<u64> = 8_000..18_000;
const AWAY: Range<u64> = 1_000..3_000;
const PUBLISHER: Token = Token(usize::MAX);

pub(crate) struct Roaming {
    target: Target,
    shape: Shape,
    /// A client takes the next each time, so nearly every cursor is shown to another node.
    nodes: Vec<SocketAddr>,
    poll: Poll,
    scratch: Vec<u8>,
    clients: Vec<Client>,
    /// When each client is next cut, or comes back. One that has come back sooner has two entries.
    alarms: BinaryHeap<Reverse<(Instant, usize)>>,
    publisher: Option<(Socket, Publisher)>,
    published_at: Vec<Instant>,
    random: u64,
    pub(crate) tally: Tally,
}

#[derive(Default)]
pub(crate) struct Tally {
    /// Each event counts once for each client.
    pub(crate) delivered: usize,
    pub(crate) doubled: usize,
    pub(crate) out_of_order: usize,
    pub(crate) connects: usize,
    /// Seconds from publishing to reading, the time away included.
    pub(crate) latencies: Vec<f64>,
}

#[derive(Default)]
struct Client {
    socket: Option<Socket>,
    attempts: usize,
    alarm: Option<Instant>,
    has_head: bool,
    unparsed: Vec<u8>,
    cursor: Option<String>,
    /// Only over WebSocket.
    sdk: Option<Sdk>,
    /// By serial number, up to the newest that has come.
    has: Vec<bool>,
}

#[derive(Default)]
struct Sdk {
    position: Option<centrifugo::Position>,
    frames: FrameReader,
    message: Vec<u8>,
    /// Sent once the upgrade is done.
    replies: Vec<u8>,
}

impl Roaming {
    /// Connects the clients, and waits until each has a cursor.
    pub(crate) fn join(target: &Target, clients: usize) -> Result<Self> {
        let mut nodes = vec![target.subscribe_at, target.publish_at];
        nodes.dedup();
        let mut load = Self {
            target: target.clone(),
            shape: Shape::topic(target.wire.topic(), clients, 1),
            nodes,
            poll: Poll::new()?,
            scratch: vec![0; 64 * 1024],
            clients: (0..clients).map(|_| Client::default()).collect(),
            alarms: BinaryHeap::new(),
            publisher: None,
            published_at: Vec::new(),
            random: 0x9e37_79b9_7f4a_7c15,
            tally: Tally::default(),
        };
        for first in (0..clients).step_by(HANDSHAKES_AT_ONCE) {
            let crowd = first..clients.min(first + HANDSHAKES_AT_ONCE);
            crowd.clone().try_for_each(|index| load.connect(index))?;
            let deadline = Instant::now() + PATIENCE;
            while load.clients[crowd.clone()]
                .iter()
                .any(|it| !it.knows_its_place())
            {
                ensure!(Instant::now() < deadline, "a client was given no cursor");
                load.turn(false)?;
            }
        }
        (0..clients).for_each(|index| load.set_alarm(index, UNTIL_FIRST_CUT));
        Ok(load)
    }

    /// Publishes two events a second for `duration`, and cuts clients meanwhile.
    pub(crate) fn publish_for(&mut self, duration: Duration) -> Result<()> {
        if self.publisher.is_none() {
            let Target { wire, secret, .. } = &self.target;
            let socket = Socket::connect(
                self.target.publish_at,
                None,
                self.poll.registry(),
                PUBLISHER,
            )?;
            self.publisher = Some((socket, Publisher::new(*wire, secret)?.0));
        }
        let started = Instant::now();
        for count in 1..=duration.div_duration_f64(PUBLISH_EVERY) as u32 {
            let due = started + PUBLISH_EVERY * count;
            loop {
                let (socket, publisher) = self.publisher.as_mut().context("no publisher")?;
                if due <= Instant::now() && publisher.is_ready() {
                    socket.send(&publisher.request(&self.shape, self.published_at.len())?)?;
                    self.published_at.push(Instant::now());
                    break;
                }
                ensure!(due.elapsed() < PATIENCE, "a publish got no answer");
                self.turn(true)?;
            }
        }
        Ok(())
    }

    /// Lets all come back and catch up, and tells how many deliveries never came.
    pub(crate) fn settle(&mut self) -> Result<usize> {
        let expected = self.clients.len() * self.published_at.len();
        let mut last_progress = Instant::now();
        while self.tally.delivered < expected && last_progress.elapsed() < PATIENCE {
            let before = self.tally.delivered;
            self.turn(false)?;
            if self.tally.delivered > before {
                last_progress = Instant::now();
            }
        }
        Ok(expected - self.tally.delivered)
    }

    fn turn(&mut self, cuts: bool) -> Result<()> {
        let mut events = Events::with_capacity(256);
        match self.poll.poll(&mut events, Some(Duration::from_millis(5))) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            polled => polled?,
        }
        for event in &events {
            match (event.token(), &mut self.publisher) {
                (PUBLISHER, Some((socket, publisher))) => {
                    socket.exchange(&mut self.scratch, |bytes| publisher.take(bytes))?;
                }
                (Token(index), _) => self.read(index, event.is_read_closed())?,
            }
        }
        let now = Instant::now();
        while let Some(&Reverse((at, index))) = self.alarms.peek().filter(|next| next.0.0 <= now) {
            self.alarms.pop();
            match &self.clients[index] {
                client if client.alarm != Some(at) => {}
                Client { socket: None, .. } => self.connect(index)?,
                _ if cuts => self.cut(index),
                _ => {}
            }
        }
        Ok(())
    }

    fn read(&mut self, index: usize, has_ended: bool) -> Result<()> {
        let client = &mut self.clients[index];
        let Some(socket) = &mut client.socket else {
            return Ok(());
        };
        let read = socket.exchange(&mut self.scratch, |bytes| {
            client.unparsed.extend_from_slice(bytes);
            Ok(())
        });
        client.parse(&self.published_at, &mut self.tally)?;
        let replies = client.sdk.as_mut().filter(|_| client.has_head);
        let replies = replies.map(|sdk| std::mem::take(&mut sdk.replies));
        let sent =
            (client.socket.as_mut().zip(replies)).map_or(Ok(()), |(socket, it)| socket.send(&it));
        if read.is_err() || sent.is_err() || has_ended {
            self.cut(index);
        }
        Ok(())
    }

    fn connect(&mut self, index: usize) -> Result<()> {
        let client = &mut self.clients[index];
        let node = self.nodes[(index + client.attempts) % self.nodes.len()];
        client.attempts += 1;
        let (Target { wire, secret, .. }, topic) = (&self.target, self.shape.topic);
        let request = if wire.is_event_stream() {
            stream_request(secret, index, topic, client.cursor.as_deref())?
        } else {
            let position = client.sdk.take().and_then(|sdk| sdk.position);
            client.sdk = Some(Sdk {
                replies: centrifugo::greeting(secret, index, topic, position.as_ref())?,
                position,
                ..Sdk::default()
            });
            wire.opening(secret, index, topic)?
        };
        let socket = Socket::connect(node, None, self.poll.registry(), Token(index))
            .and_then(|mut socket| socket.send(request.as_bytes()).map(|()| socket));
        match socket {
            Ok(socket) => {
                client.socket = Some(socket);
                self.tally.connects += 1;
                self.set_alarm(index, CONNECTED);
            }
            // A dead node is taken out, as a load balancer would take it.
            Err(_) if node != self.target.publish_at => {
                self.nodes.retain(|other| *other != node);
                return self.connect(index);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Resets the connection, and forgets an event that has not come whole.
    fn cut(&mut self, index: usize) {
        let client = &mut self.clients[index];
        (client.socket, client.has_head) = (None, false);
        client.unparsed.clear();
        self.set_alarm(index, AWAY);
    }

    fn set_alarm(&mut self, index: usize, millis: Range<u64>) {
        // Xorshift, so that every run has the same spread.
        self.random ^= self.random << 13;
        self.random ^= self.random >> 7;
        self.random ^= self.random << 17;
        let delay = millis.start + self.random % (millis.end - millis.start);
        let at = Instant::now() + Duration::from_millis(delay);
        self.clients[index].alarm = Some(at);
        self.alarms.push(Reverse((at, index)));
    }
}

impl Client {
    fn knows_its_place(&self) -> bool {
        self.cursor.is_some() || self.sdk.as_ref().is_some_and(|sdk| sdk.position.is_some())
    }

    fn parse(&mut self, published_at: &[Instant], tally: &mut Tally) -> Result<()> {
        if !self.has_head {
            let Some(end) = memmem::find(&self.unparsed, b"\r\n\r\n") else {
                return Ok(());
            };
            let status = if self.sdk.is_some() { "101" } else { "200" };
            let is_ok = self
                .unparsed
                .starts_with(format!("HTTP/1.1 {status}").as_bytes());
            ensure!(is_ok, "a client got {}", self.unparsed.escape_ascii());
            self.unparsed.drain(..end + 4);
            self.has_head = true;
        }
        let mut blocks = match &mut self.sdk {
            Some(sdk) => sdk.read(&std::mem::take(&mut self.unparsed))?,
            None => Vec::new(),
        };
        while let Some(end) = memmem::find(&self.unparsed, b"\n\n") {
            let block = String::from_utf8(self.unparsed.drain(..end + 2).collect())?;
            if let Some(id) = block.lines().find_map(|line| line.strip_prefix("id: ")) {
                self.cursor = Some(id.into());
            }
            blocks.push(block);
        }
        for block in blocks {
            if let Some(serial) = serial_in(block.as_bytes()) {
                let sent = published_at
                    .get(serial)
                    .context("an event was never published")?;
                self.count(serial, sent.elapsed(), tally);
            }
        }
        Ok(())
    }

    fn count(&mut self, serial: usize, latency: Duration, tally: &mut Tally) {
        match self.has.get(serial) {
            Some(true) => return tally.doubled += 1,
            Some(false) => tally.out_of_order += 1,
            None => self.has.resize(serial + 1, false),
        }
        self.has[serial] = true;
        tally.delivered += 1;
        tally.latencies.push(latency.as_secs_f64());
    }
}

impl Sdk {
    /// Gives the data of the publications that have come whole.
    fn read(&mut self, bytes: &[u8]) -> Result<Vec<String>> {
        let mut data = Vec::new();
        self.frames.feed(bytes, |piece| {
            self.message.extend_from_slice(piece.bytes);
            if piece.ends_message {
                match (piece.opcode, &*std::mem::take(&mut self.message)) {
                    (PING, payload) => push_masked(&mut self.replies, PONG, payload),
                    (TEXT, ping @ b"{}") => push_masked(&mut self.replies, TEXT, ping),
                    (TEXT, reply) => data.extend(centrifugo::read(reply, &mut self.position)?),
                    _ => {}
                }
            }
            Ok(())
        })?;
        Ok(data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_repeats_and_disorder_and_takes_only_whole_events() {
        let (mut client, mut tally) = (Client::default(), Tally::default());
        let events = [0, 2, 1, 2, 4].map(|serial| format!("id: {serial}\ndata: ^{serial:09}\n\n"));
        let stream = format!("HTTP/1.1 200 OK\r\n\r\n:\n{}", events.concat());
        client.unparsed = stream.trim_end().into();
        client.parse(&[Instant::now(); 5], &mut tally).unwrap();
        assert_eq!(
            (tally.delivered, tally.doubled, tally.out_of_order),
            (3, 1, 1)
        );
        assert_eq!(client.cursor.as_deref(), Some("2"));
    }
}
