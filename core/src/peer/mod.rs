//! A session's handle on its connection.

mod admission;

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use serde::Serialize;
use smallvec::SmallVec;
use tokio::task::JoinSet;

pub use admission::Admitted;
use admission::Standing;

use crate::feed::FeedId;
use crate::frame::Opcode;
use crate::outbox::{self, Chunk, Outbox, Prefix, Pushed};
use crate::transport::Mount;
use crate::{
    Bytes, CloseReason, ConnectionId, Event, Hub, Message, Policy, Principal, SubscribeError,
    deflate,
};

/// One client's connection. Clones are cheap, and harmless once the connection has ended.
#[derive(Clone)]
pub struct Peer(pub(crate) Arc<Inner>);

// In this order for `Outbox::preload`.
#[repr(C)]
pub(crate) struct Inner {
    mount: Mount,
    pub(crate) outbox: outbox::Slot,
    is_compressed: bool,
    form: AtomicU8,
    address: IpAddr,
    id: u64,
    state: Mutex<State>,
}

struct State {
    standing: Standing,
    closed: Option<CloseReason>,
    /// Whether a refusal was counted, so that what follows from it is not counted too.
    was_refused: bool,
    is_rung: bool,
    /// The task that reads the socket, woken by a close or a new deadline.
    driver: Option<Waker>,
    feeds: SmallVec<[FeedId; 2]>,
    subscriptions: u32,
    held_bytes: usize,
    tasks: Option<Box<JoinSet<()>>>,
}

impl Peer {
    /// Queues a message, after all that is queued already. It is never dropped unless the
    /// connection ends. Before sending much, wait for [`ready`](Self::ready).
    pub fn send(&self, message: impl Into<Message>) {
        let (opcode, payload) = message.into().into_parts();
        self.outbox().push_reply(self.chunk(opcode, payload));
    }

    /// Queues a value as JSON text. One with no JSON form closes the connection as an internal fault.
    pub fn send_json(&self, value: &(impl Serialize + ?Sized)) {
        match serde_json::to_string(value) {
            Ok(text) => self.send(text),
            Err(error) => {
                tracing::error!(dialect = self.dialect(), %error, "a reply has no JSON form");
                self.close(CloseReason::Internal);
            }
        }
    }

    /// For the statistics: counts changes that the dialect has sent by itself, outside of feeds.
    pub fn count_deliveries(&self, count: usize) {
        self.mount().counters().deliveries.add(count);
    }

    /// Waits until the client has taken nearly all that was queued, and tells whether the
    /// connection is still open. This paces a long result to its reader, in bounded memory.
    ///
    /// Cancel safe.
    pub async fn ready(&self) -> bool {
        self.outbox().low().await;
        self.close_reason().is_none()
    }

    /// Runs `task` beside the session's commands, until it ends or the connection does.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut state = self.0.state.lock();
        if state.closed.is_none() {
            state.reap_tasks();
            state.tasks.get_or_insert_default().spawn(task);
        }
    }

    /// Has the session's [`ring`](crate::Session::ring) called soon, so that it can look for work that
    /// was left for it.
    pub fn ring(&self) {
        let mut state = self.0.state.lock();
        state.is_rung = true;
        state.wake_driver();
    }

    /// Ends the connection, after what is queued. The first reason given is the one that counts.
    pub fn close(&self, reason: CloseReason) {
        let mut state = self.0.state.lock();
        if state.closed.is_none() {
            state.closed = Some(reason);
            self.outbox().close(reason);
            state.wake_driver();
        }
    }

    /// Why the connection is closing, if it is.
    pub fn close_reason(&self) -> Option<CloseReason> {
        self.0.state.lock().closed
    }

    /// A number that no other connection of this hub has.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// A name that no other connection of the cluster has.
    pub fn connection_id(&self) -> ConnectionId {
        self.hub().sealer().seal(self.id())
    }

    /// The client's address.
    pub fn address(&self) -> IpAddr {
        self.0.address
    }

    /// The name of the dialect that it speaks.
    pub fn dialect(&self) -> &str {
        self.mount().name()
    }

    /// The hub that it belongs to.
    pub fn hub(&self) -> &Hub {
        self.mount().hub()
    }

    /// Whether an event's tenant, dialect and audience let it reach this connection. For events that
    /// are [read from a log](crate::history::Log); a feed checks its own.
    pub fn may_see(&self, event: &Event) -> bool {
        let is_visible = |reader: &Principal| event.is_visible(self.dialect(), reader);
        self.principal().is_some_and(|reader| is_visible(&reader))
            || self.mount().roster().aliases(self).iter().any(is_visible)
    }

    /// Chooses which of the dialect's [forms](crate::Endpoint::forms) its events take. Default: 0.
    ///
    /// # Panics
    ///
    /// If there is no such form, or the connection has a feed already.
    pub fn set_form(&self, form: u8) {
        assert!(form < self.mount().forms(), "the dialect has no such form");
        assert!(self.feed_ids().is_empty(), "a feed has taken the form");
        self.0.form.store(form, Relaxed);
    }

    /// The [form](Self::set_form) of its events.
    pub fn form(&self) -> u8 {
        self.0.form.load(Relaxed)
    }

    /// How many keys its feeds hold.
    pub fn subscriptions(&self) -> usize {
        self.0.state.lock().subscriptions as usize
    }

    /// Roughly how many bytes wait for its socket.
    pub fn queued_bytes(&self) -> usize {
        self.outbox().queued_bytes()
    }

    pub(crate) fn new(mount: &Mount, address: IpAddr, is_compressed: bool) -> Self {
        Self(Arc::new(Inner {
            outbox: outbox::Slot::default(),
            mount: mount.clone(),
            id: mount.hub().next_id(),
            address,
            is_compressed,
            form: AtomicU8::new(0),
            state: Mutex::new(State {
                standing: Standing::new(mount.limits()),
                closed: None,
                was_refused: false,
                is_rung: false,
                driver: None,
                feeds: SmallVec::new(),
                subscriptions: 0,
                held_bytes: 0,
                tasks: None,
            }),
        }))
    }

    pub(crate) fn mount(&self) -> &Mount {
        &self.0.mount
    }

    pub(crate) fn max_message_bytes(&self) -> usize {
        let limits = self.mount().limits();
        match limits.unauthenticated_message_bytes {
            Some(bytes) if self.principal().is_none() => bytes.min(limits.message_bytes),
            _ => limits.message_bytes,
        }
    }

    pub(crate) fn outbox(&self) -> Outbox<'_> {
        Outbox(self)
    }

    /// Queues and counts events that were held or are replayed. No publisher waits for them.
    pub(crate) fn deliver(&self, chunks: &[Arc<Chunk>], prefix: Option<&Prefix>) {
        if !chunks.is_empty() && self.outbox().push_events(chunks, prefix) != Pushed::Refused {
            self.count_deliveries(chunks.iter().map(|chunk| chunk.frames).sum());
        }
    }

    pub(crate) fn is_compressed(&self) -> bool {
        self.0.is_compressed
    }

    pub(crate) fn chunk(&self, opcode: Opcode, payload: Bytes) -> Arc<Chunk> {
        let opcode = self.mount().on_the_wire(opcode);
        let deflated = (opcode.deflated().filter(|_| self.is_compressed()))
            .and_then(|opcode| Some((opcode, deflate::compress(&payload)?)));
        let (opcode, payload) = deflated.unwrap_or((opcode, payload));
        let budget = &self.hub().bounds().budget;
        Chunk::of_one(opcode, payload, 0, Policy::Disconnect, budget)
    }

    pub(crate) fn poll_closed(&self, cx: &mut Context<'_>) -> Poll<CloseReason> {
        let mut state = self.0.state.lock();
        if let Some(reason) = state.closed {
            return Poll::Ready(reason);
        }
        if !state
            .driver
            .as_ref()
            .is_some_and(|known| known.will_wake(cx.waker()))
        {
            state.driver = Some(cx.waker().clone());
        }
        Poll::Pending
    }

    pub(crate) fn is_rung(&self) -> bool {
        self.0.state.lock().is_rung
    }

    pub(crate) fn take_ring(&self) -> bool {
        std::mem::take(&mut self.0.state.lock().is_rung)
    }

    pub(crate) fn abort_tasks(&self) {
        let tasks = self.0.state.lock().tasks.take();
        drop(tasks);
    }

    pub(crate) fn is_idle(&self) -> bool {
        let mut state = self.0.state.lock();
        state.reap_tasks();
        let has_tasks = state.tasks.as_ref().is_some_and(|tasks| !tasks.is_empty());
        state.subscriptions == 0 && !has_tasks && self.queued_bytes() == 0
    }

    pub(crate) fn feed_ids(&self) -> SmallVec<[FeedId; 2]> {
        self.0.state.lock().feeds.clone()
    }

    pub(crate) fn has_several_feeds(&self) -> bool {
        self.0.state.lock().feeds.len() > 1
    }

    pub(crate) fn add_feed(&self) -> FeedId {
        let id = self.hub().next_id();
        self.0.state.lock().feeds.push(id);
        if self.has_several_feeds() {
            self.mount().expect_several_feeds();
        }
        id
    }

    pub(crate) fn remove_feed(&self, id: FeedId) {
        self.0.state.lock().feeds.retain(|feed| *feed != id);
    }

    pub(crate) fn add_subscriptions(&self, count: usize) -> Result<(), SubscribeError> {
        let limit = self.mount().limits().subscriptions;
        let mut state = self.0.state.lock();
        if state.subscriptions as usize + count > limit {
            return Err(SubscribeError::TooMany(limit));
        }
        state.subscriptions += count as u32;
        Ok(())
    }

    pub(crate) fn remove_subscriptions(&self, count: usize) {
        self.0.state.lock().subscriptions -= count as u32;
    }

    /// Counts bytes that a held feed keeps back, unless that would be too many.
    pub(crate) fn add_held_bytes(&self, bytes: usize) -> bool {
        let mut state = self.0.state.lock();
        let fits = state.held_bytes < self.hub().bounds().ceiling();
        state.held_bytes += if fits { bytes } else { 0 };
        fits
    }

    pub(crate) fn remove_held_bytes(&self, bytes: usize) {
        self.0.state.lock().held_bytes -= bytes;
    }
}

impl State {
    fn wake_driver(&mut self) {
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }

    fn reap_tasks(&mut self) {
        while self
            .tasks
            .as_mut()
            .and_then(|tasks| tasks.try_join_next())
            .is_some()
        {}
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peer")
            .field("id", &self.id())
            .field("dialect", &self.dialect())
            .finish_non_exhaustive()
    }
}
