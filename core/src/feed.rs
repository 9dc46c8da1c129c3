//! A connection's subscriptions.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use crate::fanout::Registry;
use crate::history::Follow;
use crate::keys::Keys;
use crate::outbox::{Chunk, Prefix};
use crate::{CloseReason, Event, Key, Peer, Principal, SubscribeError};

/// A stream of events to one connection: those of its tenant that match any of its [`Key`]s,
/// each once, in the order of publishing, which holds across a connection's feeds too. Dropping it
/// unsubscribes from everything.
///
/// Most dialects need one feed per connection. One that answers each query apart uses a feed per
/// query, told apart by [`with_prefix`](Self::with_prefix). Made by
/// [`Admitted::feed`](crate::Admitted::feed).
pub struct Feed {
    subscriber: Arc<Subscriber>,
    keys: Keys,
}

/// Decides which of the events that match a feed's keys it gets.
///
/// Feeds that hold clones of one `Arc` share its verdicts, so share equal filters where many
/// connections have them. A filter must not subscribe or unsubscribe.
pub trait Filter: Send + Sync + 'static {
    /// Whether the feed gets this event.
    fn admits(&self, candidate: &Candidate<'_>) -> bool;
}

/// An event before a [`Filter`].
#[derive(Debug)]
pub struct Candidate<'a> {
    event: &'a Event,
    attachment: Option<&'a dyn Any>,
}

pub(crate) type FeedId = u64;

/// The part of a feed that the registry holds.
pub(crate) struct Subscriber {
    pub(crate) id: FeedId,
    pub(crate) peer: Peer,
    /// For its tenant, which a connection never changes.
    principal: Principal,
    /// `None` for a feed that takes its events as they come.
    pub(crate) gate: Mutex<Option<Box<Gate>>>,
}

#[derive(Default)]
pub(crate) struct Gate {
    pub(crate) filter: Option<Arc<dyn Filter>>,
    pub(crate) prefix: Option<Prefix>,
    pub(crate) join: Join,
}

/// How live events are joined to earlier ones. One feed has one way, so they share their room.
pub(crate) enum Join {
    /// To a dialect's own store, if to anything.
    Stored {
        /// Events up to this position are left out.
        after: Option<u64>,
        held: Option<Vec<(Option<u64>, Arc<Chunk>)>>,
    },
    Log(Follow),
}

impl Feed {
    pub(crate) fn new(peer: &Peer, principal: &Principal) -> Self {
        let subscriber = Arc::new(Subscriber {
            id: peer.add_feed(),
            peer: peer.clone(),
            principal: principal.clone(),
            gate: Mutex::default(),
        });
        let keys = Keys::default();
        Self { subscriber, keys }
    }

    /// Starts each of the feed's messages with `prefix`, before what the dialect encodes. For
    /// text messages it must be UTF-8.
    pub fn with_prefix(self, prefix: &[u8]) -> Self {
        self.subscriber.gate.lock().get_or_insert_default().prefix = Prefix::new(prefix);
        self
    }

    /// Keeps the feed's events back until [`resume_after`](Self::resume_after).
    ///
    /// This joins stored results to live ones with no gap: hold, subscribe, take a snapshot of
    /// the store, send it, and resume after the snapshot's position. If more is held meanwhile
    /// than an outbox may hold, the connection is closed as slow.
    pub fn held(self) -> Self {
        if let Join::Stored { held, .. } =
            &mut self.subscriber.gate.lock().get_or_insert_default().join
        {
            held.get_or_insert_default();
        }
        self
    }

    /// Sends what was held and goes live, leaving out now and later each event whose
    /// [position](Event::with_position) is at most `position`.
    pub fn resume_after(&self, position: u64) {
        let peer = &self.subscriber.peer;
        let mut gate = self.subscriber.gate.lock();
        let gate = gate.get_or_insert_default();
        if let Join::Stored { after, .. } = &mut gate.join {
            *after = Some(position);
        }
        let held = gate.take_held(peer).into_iter();
        let fresh = held.filter(|(at, _)| at.is_none_or(|at| at > position));
        let chunks: Vec<_> = fresh.map(|(_, chunk)| chunk).collect();
        peer.deliver(&chunks, gate.prefix.as_ref());
    }

    /// Replaces the filter. With none, every matching event is sent.
    pub fn set_filter(&self, filter: Option<Arc<dyn Filter>>) {
        let mut gate = self.subscriber.gate.lock();
        if filter.is_some() || gate.is_some() {
            gate.get_or_insert_default().filter = filter;
        }
    }

    /// Adds a key, if the feed does not hold it. On return it is live, on every node.
    pub async fn subscribe(&mut self, key: Key) -> Result<(), SubscribeError> {
        if self.keys.contains(&key) {
            return Ok(());
        }
        key.check()?;
        let peer = &self.subscriber.peer;
        let broker = peer.hub().broker();
        let try_again = |_: &_| peer.close(CloseReason::TryAgain);
        // A held feed tells old events from new by their positions, and a seek catches up itself.
        if !self.subscriber.is_waiting() {
            let caught_up = broker.catch_up(self.subscriber.tenant()).await;
            caught_up.inspect_err(try_again)?;
        }
        peer.add_subscriptions(1)?;
        (self.subscriber.registry().write()).insert(&key, &self.subscriber, broker);
        self.subscriber.report(&key);
        self.keys.insert(key);
        Ok(broker.settle().await.inspect_err(try_again)?)
    }

    /// Fails if the connection may not hold `count` more keys. For a dialect that has something to
    /// do before it subscribes.
    pub fn check_room(&self, count: usize) -> Result<(), SubscribeError> {
        let peer = &self.subscriber.peer;
        let limit = peer.mount().limits().subscriptions;
        match peer.subscriptions().saturating_add(count) > limit {
            true => Err(SubscribeError::TooMany(limit)),
            false => Ok(()),
        }
    }

    /// Removes a key, and tells whether the feed held it. On return nothing more is queued for it.
    pub fn unsubscribe(&mut self, key: &Key) -> bool {
        let Some(key) = self.keys.remove(key) else {
            return false;
        };
        self.subscriber.leave(&[key]);
        true
    }

    /// Removes the keys that `keep` refuses.
    pub fn retain(&mut self, keep: impl FnMut(&Key) -> bool) {
        self.subscriber.leave(&self.keys.retain(keep));
    }

    /// The keys that it holds.
    pub fn keys(&self) -> &[Key] {
        self.keys.as_slice()
    }

    pub(crate) fn holds(&self, key: &Key) -> bool {
        self.keys.contains(key)
    }

    /// Takes note of a key that the registry has been given.
    pub(crate) fn note(&mut self, key: Key) {
        self.subscriber.report(&key);
        self.keys.insert(key);
    }

    pub(crate) fn subscriber(&self) -> &Arc<Subscriber> {
        &self.subscriber
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let Subscriber { id, peer, gate, .. } = &*self.subscriber;
        self.subscriber.leave(self.keys());
        peer.remove_feed(*id);
        if let Some(gate) = &mut *gate.lock() {
            gate.take_held(peer);
            gate.follow().into_iter().for_each(|it| it.abandon(peer));
        }
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed")
            .field("keys", &self.keys())
            .finish_non_exhaustive()
    }
}

impl<F: Fn(&Candidate<'_>) -> bool + Send + Sync + 'static> Filter for F {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        self(candidate)
    }
}

impl<'a> Candidate<'a> {
    pub(crate) fn new(event: &'a Event, attachment: Option<&'a dyn Any>) -> Self {
        Self { event, attachment }
    }

    /// The event.
    pub fn event(&self) -> &'a Event {
        self.event
    }

    /// What the dialect [attached](crate::Encoder::attach) when it encoded the event.
    pub fn attachment<T: Any>(&self) -> Option<&'a T> {
        self.attachment?.downcast_ref()
    }
}

impl Subscriber {
    pub(crate) fn tenant(&self) -> &str {
        self.principal.tenant()
    }

    pub(crate) fn registry(&self) -> &RwLock<Registry> {
        self.peer.mount().registry(self.peer.form())
    }

    fn report(&self, key: &Key) {
        let presence = self.peer.hub().known_presence();
        presence.note_subscription(&self.peer, self.id, key);
    }

    fn is_waiting(&self) -> bool {
        self.gate
            .lock()
            .as_deref()
            .is_some_and(|gate| match &gate.join {
                Join::Stored { held, .. } => held.is_some(),
                Join::Log(follow) => follow.is_unsought(),
            })
    }

    fn leave(&self, keys: &[Key]) {
        if keys.is_empty() {
            return;
        }
        self.peer.remove_subscriptions(keys.len());
        let (hub, mut registry) = (self.peer.hub(), self.registry().write());
        for key in keys {
            registry.remove(key, self, hub.broker());
        }
        drop(registry);
        for key in keys {
            (hub.known_presence()).note_unsubscription(&self.peer, self.id, key);
        }
    }
}

impl Gate {
    pub(crate) fn is_holding(&self) -> bool {
        match &self.join {
            Join::Stored { held, .. } => held.is_some(),
            Join::Log(follow) => !follow.is_live(),
        }
    }

    pub(crate) fn follow(&mut self) -> Option<&mut Follow> {
        match &mut self.join {
            Join::Stored { .. } => None,
            Join::Log(follow) => Some(follow),
        }
    }

    pub(crate) fn hold(&mut self, peer: &Peer, event: &Event, chunk: Arc<Chunk>) {
        match &mut self.join {
            Join::Log(follow) => follow.hold(peer, event, chunk),
            Join::Stored { held, .. } if peer.add_held_bytes(chunk.weight()) => {
                held.get_or_insert_default().push((event.position(), chunk));
            }
            Join::Stored { .. } => peer.close(CloseReason::Slow),
        }
    }

    pub(crate) fn take_held(&mut self, peer: &Peer) -> Vec<(Option<u64>, Arc<Chunk>)> {
        let Join::Stored { held, .. } = &mut self.join else {
            return Vec::new();
        };
        let held = held.take().unwrap_or_default();
        peer.remove_held_bytes(held.iter().map(|(_, chunk)| chunk.weight()).sum());
        held
    }
}

impl Default for Join {
    fn default() -> Self {
        Self::Stored {
            after: None,
            held: None,
        }
    }
}
