//! Starting a feed at a position, and joining what it missed to what is live.

use std::fmt;
use std::sync::Arc;

use compact_str::CompactString;

use super::follow::{Backlog, Follow, Phase};
use super::log::{Kept, Slot};
use super::store::Store;
use super::{History, Position};
use crate::feed::{Gate, Join, Subscriber};
use crate::{CloseReason, Event, Feed, Message, Peer, Unavailable, fanout};

/// How much of a log is read at a time, between waits for the client.
const PAGE_BYTES: usize = 128 << 10;

/// Where a feed starts in the log that it follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start<'a> {
    /// With the next event.
    Now,
    /// With the oldest event that is kept.
    Earliest,
    /// With the event after this position.
    After(Position),
    /// With the event after the oldest kept one that has this [label](super::Keep::label).
    AfterLabel(&'a str),
}

/// What a feed has missed, from [`Feed::seek`]. The feed sends nothing until this is
/// [started](Self::start), so a dialect can first tell its client how it stands.
#[must_use]
pub struct Replay {
    feed: Arc<Subscriber>,
    log: CompactString,
    is_whole: bool,
    head: Position,
    /// The offset of the last event that has been dealt with.
    offset: u64,
    /// The events after it, if they have been read. They can no longer be evicted.
    page: Vec<Slot>,
    mark: Option<Box<dyn FnOnce(Position) -> Message + Send>>,
}

impl Feed {
    /// Ties the feed to a [log](crate::history) of its tenant, and keeps its events back until
    /// [`Replay::start`]. Subscribe it and set its filter next, and then [`seek`](Self::seek).
    /// This takes the place of [`held`](Self::held) and [`resume_after`](Self::resume_after).
    pub fn following(self, log: &str) -> Self {
        let feed = self.subscriber();
        let mut locked = feed.gate.lock();
        let gate = locked.get_or_insert_default();
        gate.take_held(&feed.peer);
        gate.join = Join::Log(Follow::new(log));
        drop(locked);
        self
    }

    /// Finds where the feed starts. This sends nothing and waits for no client, so it may be called
    /// in [`Dialect::accept`](crate::Dialect::accept).
    ///
    /// If it fails, the connection is being closed with "try again".
    ///
    /// # Panics
    ///
    /// If the feed is not [`following`](Self::following) a log.
    pub async fn seek(&self, start: Start<'_>) -> Result<Replay, Unavailable> {
        let feed = self.subscriber();
        let sought = Replay::seek(feed, start).await;
        sought.inspect_err(|_| feed.peer.close(CloseReason::TryAgain))
    }

    /// Sends the message that `write` makes of the feed's position: one from which its client would
    /// miss nothing and get nothing twice. This keeps the position of a client with few events from
    /// growing too old.
    ///
    /// Tells whether it did. It does not if the position is that of the last mark, during a replay,
    /// or while kept events are just being delivered.
    pub fn mark(&self, write: impl FnOnce(Position) -> Message) -> bool {
        let feed = self.subscriber();
        let history = feed.peer.hub().history();
        let Ok(_turn) = history.turn.try_read() else {
            return false;
        };
        let mut gate = feed.gate.lock();
        let Some(Follow {
            log,
            phase: Phase::Live(marked),
        }) = follow(&mut gate)
        else {
            return false;
        };
        let head = history.store.lock().head(feed.tenant(), log);
        let has_moved = marked.replace(head) != Some(head);
        if has_moved {
            send_mark(&feed.peer, write(head));
        }
        has_moved
    }
}

impl Replay {
    /// Whether all that followed the start is kept. It is not if the position or label is unknown,
    /// too old, ahead of the log or of another epoch. Nothing is replayed then, and the feed goes on
    /// from [`head`](Self::head): tell the client.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// The log's latest position, as of the seek.
    pub fn head(&self) -> Position {
        self.head
    }

    /// Sends what was missed, and then what is live, each once and in order. Missed events pass the
    /// feed's keys and filter, their audience and the dialect's encoder as those are now.
    ///
    /// This returns at once: a long replay goes on in a [task](crate::Peer::spawn), as fast as the
    /// client reads. If events are evicted before their turn, the connection is closed with "try
    /// again".
    pub fn start(mut self) {
        if !self.step() {
            return;
        }
        let peer = self.feed.peer.clone();
        peer.clone().spawn(async move {
            while peer.ready().await && self.step() {
                tokio::task::yield_now().await;
            }
        });
    }

    /// Does [`start`](Self::start), and a [mark](Feed::mark) between the last replayed event and
    /// the first live one.
    pub fn start_and_mark(mut self, write: impl FnOnce(Position) -> Message + Send + 'static) {
        self.mark = Some(Box::new(write));
        self.start();
    }

    async fn seek(feed: &Arc<Subscriber>, start: Start<'_>) -> Result<Self, Unavailable> {
        let (hub, tenant) = (feed.peer.hub(), feed.tenant());
        let log = follow(&mut feed.gate.lock()).map(|follow| follow.log.clone());
        let log = log.expect("a feed must be `following` a log to seek in it");
        let history = hub.history();
        let journal = history.available().await?;
        hub.broker().catch_up(tenant).await?;
        // What looks like a gap may only be this node's lag.
        if locate(&history.store(), tenant, &log, start).is_none() {
            journal.catch_up().await?;
        }

        let _turn = history.turn.read().await;
        let mut store = history.store();
        let (head, found) = (
            store.head(tenant, &log),
            locate(&store, tenant, &log, start),
        );
        let offset = found.unwrap_or(head.offset());
        let page = page(&store, tenant, &log, offset, head).unwrap_or_default();
        if found.is_none() {
            store.count_gap();
        }
        drop(store);
        if let Some(follow) = follow(&mut feed.gate.lock()) {
            follow.enter(&feed.peer, Phase::Behind(Backlog::new(head)));
        }
        Ok(Self {
            feed: Arc::clone(feed),
            log,
            is_whole: found.is_some(),
            head,
            offset,
            page,
            mark: None,
        })
    }

    /// Sends a page, and goes live if that was the last. Tells whether there is more to do.
    fn step(&mut self) -> bool {
        let Some(stop) = self.join() else {
            return false;
        };
        let Some(events) = self.read(stop) else {
            self.history().store().count_gap();
            self.feed.peer.close(CloseReason::TryAgain);
            return false;
        };
        fanout::replay::send(&self.feed, &events);
        self.join().is_some()
    }

    /// Sends the held events whose turn has come. Gives the offset up to which to replay next, or
    /// `None` once the feed is live or gone.
    fn join(&mut self) -> Option<u64> {
        let peer = &self.feed.peer;
        let mut gate = self.feed.gate.lock();
        let Gate {
            join: Join::Log(follow),
            prefix,
            ..
        } = gate.as_deref_mut()?
        else {
            return None;
        };
        let Phase::Behind(backlog) = &mut follow.phase else {
            return None;
        };
        if self.offset < backlog.through.offset() {
            peer.deliver(&backlog.take_due(peer, self.offset), prefix.as_ref());
            return Some(backlog.next_stop());
        }
        let through = backlog.through;
        let mark = (self.mark.take()).map(|write| send_mark(peer, write(through)));
        let held = follow.enter(peer, Phase::Live(mark.map(|()| through)));
        peer.deliver(&held, prefix.as_ref());
        None
    }

    /// The next events, up to the offset `stop` at most. `None` if they are gone.
    fn read(&mut self, stop: u64) -> Option<Vec<Event>> {
        let epoch = self.head.epoch();
        let mut slots = std::mem::take(&mut self.page);
        if slots.is_empty() {
            let (store, stop) = (self.history().store(), Position::new(epoch, stop));
            slots = page(&store, self.feed.tenant(), &self.log, self.offset, stop)?;
        }
        let events = slots.iter().map(|slot| {
            self.offset += 1;
            slot.event(&self.log, Position::new(epoch, self.offset))
        });
        let events: Result<_, _> = events.collect();
        events.inspect_err(|error| tracing::error!(%error)).ok()
    }

    fn history(&self) -> &History {
        self.feed.peer.hub().history()
    }
}

impl fmt::Debug for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replay")
            .field("is_whole", &self.is_whole)
            .field("head", &self.head)
            .finish_non_exhaustive()
    }
}

/// Queued as an event is: a closing connection takes replies still, after events that it has missed.
fn send_mark(peer: &Peer, mark: Message) {
    let (opcode, payload) = mark.into_parts();
    let mark = [peer.chunk(opcode, payload)];
    peer.outbox().push_events(&mark, None);
}

fn follow(gate: &mut Option<Box<Gate>>) -> Option<&mut Follow> {
    gate.as_deref_mut()?.follow()
}

/// The offset after which a replay starts, if all after it is kept.
fn locate(store: &Store, tenant: &str, name: &str, start: Start<'_>) -> Option<u64> {
    let (head, log) = (store.head(tenant, name), store.get(tenant, name));
    let floor = log.map_or(0, Kept::floor);
    match start {
        Start::Now => Some(head.offset()),
        Start::Earliest => Some(floor),
        Start::After(at) => {
            let is_kept = (floor..=head.offset()).contains(&at.offset());
            (is_kept && at.epoch() == head.epoch()).then_some(at.offset())
        }
        Start::AfterLabel(label) => log?.find(label),
    }
}

/// The first events above the offset `after` and up to `stop`, unless they are gone.
fn page(store: &Store, tenant: &str, name: &str, after: u64, stop: Position) -> Option<Vec<Slot>> {
    let log = store.get(tenant, name)?;
    let head = log.head();
    if head.epoch() != stop.epoch() || head.offset() < stop.offset() || after < log.floor() {
        return None;
    }
    let mut bytes = 0;
    let slots = log.range(after, stop.offset()).map(|(_, slot)| slot);
    let fitting = slots.take_while(|slot| {
        let has_room = bytes < PAGE_BYTES;
        bytes += slot.size();
        has_room
    });
    Some(fitting.cloned().collect())
}
