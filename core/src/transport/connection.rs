//! One session, with the limits and timers that every dialect shares.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::AsyncWrite;
use tokio::time::{Instant, Sleep, sleep_until};

use super::{Flushed, Mount};
use crate::frame::Opcode;
use crate::http::event_stream;
use crate::{CloseFrame, CloseReason, Message, Peer, Session};

/// The incoming side of an accepted connection.
///
/// Until [`poll_closed`](Self::poll_closed) is ready, call [`receive`](Self::receive) with each
/// message and [`tick`](Self::tick) at each [`deadline`](Self::deadline). Then call
/// [`finish`](Self::finish), let the [`Outgoing`] side empty, and drop it.
pub struct Connection {
    /// `None` once finished.
    session: Option<Box<dyn Session>>,
    enrolment: Enrolment,
    /// Only for a dialect with a rate limit or an idle timeout.
    activity: Option<Box<Activity>>,
}

/// The outgoing side of a connection: frames that are ready for the wire.
#[derive(Debug)]
pub struct Outgoing(Peer);

/// A peer's place in its mount's roster.
pub(super) struct Enrolment(Peer);

#[derive(Default)]
struct Activity {
    /// When the messages within the rate limit's window came.
    recent: VecDeque<Instant>,
    idle_at: Option<Instant>,
}

impl Connection {
    pub(super) fn new(enrolment: Enrolment, session: Box<dyn Session>) -> Self {
        let mut connection = Self {
            session: Some(session),
            enrolment,
            activity: None,
        };
        connection.postpone_idleness();
        connection
    }

    /// The connection's handle.
    pub fn peer(&self) -> &Peer {
        self.enrolment.peer()
    }

    /// The dialect that it speaks.
    pub fn mount(&self) -> &Mount {
        self.peer().mount()
    }

    /// The side to write to the socket.
    pub fn outgoing(&self) -> Outgoing {
        Outgoing(self.peer().clone())
    }

    /// Whether it is an event stream. The client then sends no message and answers no ping.
    pub fn is_event_stream(&self) -> bool {
        self.peer().mount().is_event_stream()
    }

    /// Whether it was [accepted with compression](Mount::accept_compressed).
    pub fn is_compressed(&self) -> bool {
        self.peer().is_compressed()
    }

    /// Gives an event stream's session its [turn](Session::heartbeat) before a keepalive.
    pub fn heartbeat(&mut self) {
        if let Some(session) = &mut self.session {
            session.heartbeat(self.enrolment.peer());
        }
    }

    /// The largest message that the client may send.
    pub fn max_message_bytes(&self) -> usize {
        self.peer().max_message_bytes()
    }

    /// Ready once the connection is to be closed. The task is also woken when the deadline moves.
    pub fn poll_closed(&self, cx: &mut Context<'_>) -> Poll<CloseReason> {
        self.peer().poll_closed(cx)
    }

    /// When [`tick`](Self::tick) next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let idle_at = self.activity.as_ref().and_then(|activity| activity.idle_at);
        let alarm = self.session.as_ref().and_then(|session| session.alarm());
        let past = || Instant::now().checked_sub(Duration::from_secs(1));
        let rung = self.peer().is_rung().then(past).flatten();
        let all = [self.peer().review_due(), idle_at, alarm, rung];
        all.into_iter().flatten().min()
    }

    /// Does what is due: closes a connection that has run out of time, revalidates it, or rings
    /// its session.
    pub async fn tick(&mut self) {
        let idle_at = self.activity.as_ref().and_then(|activity| activity.idle_at);
        if idle_at.is_some_and(|at| at <= Instant::now()) {
            if self.peer().is_idle() {
                self.peer().close(CloseReason::Idle);
            }
            self.postpone_idleness();
        }
        let peer = self.enrolment.peer();
        if unless_closed(peer, peer.review()).await == Some(true)
            && let Some(session) = &mut self.session
        {
            session.revalidated(peer);
            unless_closed(peer, session.reauthorize(peer)).await;
        }
        let is_rung = peer.take_ring();
        if let (Some(session), None) = (&mut self.session, peer.close_reason())
            && (is_rung || session.alarm().is_some_and(|at| at <= Instant::now()))
        {
            unless_closed(peer, session.ring(peer)).await;
        }
    }

    /// Runs one message through the session, and waits until there is room for more replies.
    pub async fn receive(&mut self, message: Message) {
        if !self.is_within_rate() {
            self.peer().close(CloseReason::RateLimited);
        }
        let peer = self.enrolment.peer();
        if let (Some(session), None) = (&mut self.session, peer.close_reason()) {
            unless_closed(peer, session.message(peer, message)).await;
            peer.outbox().room().await;
        }
        self.postpone_idleness();
    }

    /// Answers a ping, and waits until there is room for more.
    pub async fn pong(&mut self, payload: Bytes) {
        let peer = self.enrolment.peer();
        peer.outbox()
            .push_control(peer.chunk(Opcode::Pong, payload));
        peer.outbox().room().await;
    }

    /// Ends the session and queues the close frame: the session's, or `echo` if the client sent
    /// one first. `reason` counts only if none was given before. Later calls do nothing.
    pub fn finish(&mut self, reason: CloseReason, echo: Option<CloseFrame>) {
        let Some(mut session) = self.session.take() else {
            return;
        };
        let peer = self.peer();
        peer.close(reason);
        peer.abort_tasks();
        let reason = peer.close_reason().unwrap_or(reason);
        peer.mount().counters().count_close(reason);
        tracing::debug!(
            dialect = peer.dialect(),
            id = peer.id(),
            reason = reason.name(),
            "connection closed"
        );
        let farewell = session.farewell(peer, reason);
        let close_frame = (!self.is_event_stream())
            .then(|| peer.chunk(Opcode::Close, echo.unwrap_or(farewell).payload().into()));
        // Its place under the caps is free before the client can know of the close.
        peer.mount().roster().remove(peer);
        peer.outbox().seal(close_frame);
        peer.hub().known_presence().note_close(peer);
    }

    fn is_within_rate(&mut self) -> bool {
        let peer = self.enrolment.peer();
        let Some((count, window)) = peer.mount().limits().message_rate else {
            return true;
        };
        if peer.principal().is_none() {
            return true;
        }
        let now = Instant::now();
        let recent = &mut self.activity.get_or_insert_default().recent;
        while recent.pop_front_if(|at| now - *at >= window).is_some() {}
        recent.push_back(now);
        recent.len() <= count
    }

    fn postpone_idleness(&mut self) {
        if let Some(timeout) = self.peer().mount().limits().idle_timeout {
            self.activity.get_or_insert_default().idle_at = Instant::now().checked_add(timeout);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.finish(CloseReason::PeerClosed, None);
        }
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connection").field(self.peer()).finish()
    }
}

impl Outgoing {
    /// Writes what is pending, in as few calls as it can, and tells how many bytes that was.
    ///
    /// `cx` is woken when there is more to write or the socket takes more. Call this once at the
    /// start, and then after every wake. The socket is written under the outbox's lock.
    pub fn flush<W>(&self, cx: &mut Context<'_>, socket: &mut W) -> (Flushed, usize)
    where
        W: AsyncWrite + Unpin + ?Sized,
    {
        self.0.outbox().flush(cx, socket)
    }

    /// Brings what a flush needs into the processor's cache, and has no other effect. Before
    /// flushing a few dozen connections, call it on them all: the cache misses then overlap.
    #[inline]
    pub fn preload(&self) {
        self.0.outbox().preload();
    }

    /// Queues a ping, which on an event stream is a comment.
    pub fn ping(&self) {
        let ping = match self.0.mount().is_event_stream() {
            true => self.0.chunk(Opcode::Bare, event_stream::KEEPALIVE.into()),
            false => self.0.chunk(Opcode::Ping, Bytes::new()),
        };
        self.0.outbox().push_control(ping);
    }
}

impl Enrolment {
    pub(super) fn new(mount: &Mount, address: IpAddr, is_compressed: bool) -> Self {
        let peer = Peer::new(mount, address, is_compressed);
        mount.hub().connection_opened();
        mount.roster().insert(&peer);
        Self(peer)
    }

    pub(super) fn peer(&self) -> &Peer {
        &self.0
    }
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        let peer = &self.0;
        peer.close(CloseReason::PeerClosed);
        peer.abort_tasks();
        peer.outbox().abandon();
        peer.mount().roster().remove(peer);
        peer.hub().known_presence().note_close(peer);
        peer.hub().connection_ended();
    }
}

/// Events flow while `work` waits, so the principal's expiry is kept meanwhile. The deadline to
/// authenticate is not: a client that has sent its credential waits for the server.
async fn unless_closed<T>(peer: &Peer, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    let mut alarm: Option<Pin<Box<Sleep>>> = None;
    poll_fn(|cx| {
        if let Poll::Ready(output) = work.as_mut().poll(cx) {
            return Poll::Ready(Some(output));
        }
        if let Some(expiry) = peer.expiry() {
            alarm.take_if(|alarm| alarm.deadline() != expiry);
            let alarm = alarm.get_or_insert_with(|| Box::pin(sleep_until(expiry)));
            if alarm.as_mut().poll(cx).is_ready() {
                peer.close(CloseReason::Expired);
            }
        }
        peer.poll_closed(cx).map(|_| None)
    })
    .await
}
