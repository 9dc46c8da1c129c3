//! Receiving: parts become batches again, and wait in lanes to be delivered.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use isogloss_core::BoxError;
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::envelope::{self, Header};
use super::outlet::{BATCH_BYTES, PAUSE_LEASE};
use crate::link::{Link, NodeId};
use crate::socket::Message;
use crate::subject::Subjects;
use crate::wire::{self, Signal};

/// A connection has one tenant, so tenants need no common order. They are spread over lanes, which
/// use all cores and wait for their own readers only.
const LANES: usize = 16;

/// What a part costs beside its bytes.
const PART_OVERHEAD: usize = 128;

/// A node that takes longer over one batch is behind for good.
const STUCK: Duration = Duration::from_secs(30);

const ORIGIN_FORGOTTEN: Duration = Duration::from_secs(600);

pub(crate) struct Inbox {
    origins: Mutex<HashMap<NodeId, Origin>>,
    lanes: Vec<Lane>,
    hasher: RandomState,
    /// The weight of all that is in lanes. This is what bounds them.
    backlog: AtomicUsize,
    limit: usize,
    paused: Mutex<HashSet<NodeId>>,
    pressure_changed: Notify,
}

/// A node that publishes.
struct Origin {
    heard: Instant,
    serial: u64,
    batch: u64,
    /// The batch so far, each part with its lane.
    parts: Vec<(usize, Bytes)>,
}

/// The parts of one batch.
type Batch = Vec<Bytes>;

struct Lane {
    batches: UnboundedSender<Batch>,
    queued: AtomicU64,
    delivered: watch::Receiver<u64>,
}

pub(crate) struct LaneEnd {
    batches: UnboundedReceiver<Batch>,
    delivered: watch::Sender<u64>,
}

impl Inbox {
    pub(crate) fn new(limit: usize) -> (Self, Vec<LaneEnd>) {
        let (lanes, ends) = std::iter::repeat_with(Lane::new).take(LANES).unzip();
        let inbox = Self {
            origins: Mutex::default(),
            lanes,
            hasher: RandomState::new(),
            backlog: AtomicUsize::new(0),
            limit,
            paused: Mutex::default(),
            pressure_changed: Notify::new(),
        };
        (inbox, ends)
    }

    /// Waits until the batches that have come for [a tenant's subjects](Subjects::tenant) are delivered.
    pub(crate) async fn delivered(&self, tenant: &str) {
        let lane = &self.lanes[self.lane(tenant)];
        let queued = lane.queued.load(Ordering::SeqCst);
        let mut delivered = lane.delivered.clone();
        if delivered.wait_for(|count| *count >= queued).await.is_err() {
            // The link is failing, which ends the wait with its cause.
            std::future::pending().await
        }
    }

    fn lane(&self, tenant: &str) -> usize {
        self.hasher.hash_one(tenant) as usize % LANES
    }

    fn pause_above(&self) -> usize {
        self.limit / 64
    }

    fn has_room(&self) -> bool {
        self.backlog.load(Ordering::SeqCst) <= self.pause_above() / 2
    }

    /// Gives the batch that this part completes, if it does.
    fn assemble(&self, header: Header, lane: usize, part: Bytes) -> Vec<(usize, Bytes)> {
        let mut origins = self.origins.lock();
        if !origins.contains_key(&header.origin) {
            origins.retain(|_, origin| origin.heard.elapsed() < ORIGIN_FORGOTTEN);
        }
        let heard = Instant::now();
        let origin = origins.entry(header.origin).or_insert_with(|| Origin {
            heard,
            serial: 0,
            batch: 0,
            parts: Vec::new(),
        });
        if header.serial <= origin.serial {
            return Vec::new();
        }
        if header.batch != origin.batch {
            // Its publisher was cancelled, or we have left the subjects that would complete it.
            origin.parts.clear();
        }
        (origin.heard, origin.serial, origin.batch) = (heard, header.serial, header.batch);
        let is_empty_array = part.len() == 1;
        if !is_empty_array {
            origin.parts.push((lane, part));
        }
        match header.completes {
            true => std::mem::take(&mut origin.parts),
            false => Vec::new(),
        }
    }

    fn enqueue(&self, origin: NodeId, mut parts: Vec<(usize, Bytes)>) -> Result<(), BoxError> {
        parts.sort_by_key(|(lane, _)| *lane);
        for of_lane in parts.chunk_by(|a, b| a.0 == b.0) {
            let lane = &self.lanes[of_lane[0].0];
            let batch: Batch = of_lane.iter().map(|(_, part)| part.clone()).collect();
            let weight = weight(&batch);
            let before = self.backlog.fetch_add(weight, Ordering::SeqCst);
            if before > self.limit {
                return Err(format!("this node is more than {} bytes behind", self.limit).into());
            }
            if before + weight > self.pause_above() && self.paused.lock().insert(origin) {
                self.pressure_changed.notify_one();
            }
            lane.queued.fetch_add(1, Ordering::SeqCst);
            lane.batches.send(batch)?;
        }
        Ok(())
    }
}

pub(crate) fn on_event(link: &Link, message: &Message) -> Result<(), BoxError> {
    if !link.subscriptions.is_open(message.sid) {
        return Ok(());
    }
    let (header, part) = wire::decode::<Header>(&message.payload)?;
    link.check_pulse(header.origin, header.pulse)?;
    let inbox = &link.inbox;
    let lane = inbox.lane(Subjects::tenant_of(&message.subject));
    inbox.enqueue(header.origin, inbox.assemble(header, lane, part))
}

/// Keeps those who add to a large backlog waiting until half of it is gone.
pub(super) async fn throttle(link: Arc<Link>) {
    let inbox = &link.inbox;
    loop {
        let (signal, origins): (_, Vec<_>) = {
            let mut paused = inbox.paused.lock();
            match inbox.has_room() {
                true => (Signal::Resume(link.id), paused.drain().collect()),
                false => (Signal::Pause(link.id), paused.iter().copied().collect()),
            }
        };
        for origin in origins {
            if link.signal(origin, &signal).await.is_err() {
                return;
            }
        }
        let _ = timeout(PAUSE_LEASE / 4, inbox.pressure_changed.notified()).await;
    }
}

impl Lane {
    fn new() -> (Self, LaneEnd) {
        let (sender, batches) = unbounded_channel();
        let (delivered, watcher) = watch::channel(0);
        let lane = Self {
            batches: sender,
            queued: AtomicU64::new(0),
            delivered: watcher,
        };
        (lane, LaneEnd { batches, delivered })
    }
}

impl LaneEnd {
    pub(super) async fn deliver(mut self, link: Arc<Link>) {
        while let Some(first) = self.batches.recv().await {
            if let Err(error) = self.deliver_from(first, &link).await {
                return link.fail(error);
            }
        }
    }

    /// Batches that have queued up go out as one, so that a node gets cheaper as it falls behind.
    async fn deliver_from(&mut self, first: Batch, link: &Link) -> Result<(), BoxError> {
        let (mut events, mut count, mut total) = (Vec::new(), 0, 0);
        let mut next = Some(first);
        while let Some(batch) = next.take() {
            envelope::decode(&batch, &mut events)?;
            count += 1;
            total += weight(&batch);
            if total < BATCH_BYTES {
                next = self.batches.try_recv().ok();
            }
        }
        // An expelled node may lack an event that came before these.
        link.membership().await?;
        let delivery = timeout(STUCK, link.local.deliver(&events)).await;
        delivery.map_err(|_| format!("this node is more than {STUCK:?} behind"))?;
        self.delivered.send_modify(|delivered| *delivered += count);

        let inbox = &link.inbox;
        inbox.backlog.fetch_sub(total, Ordering::SeqCst);
        if inbox.has_room() && !inbox.paused.lock().is_empty() {
            inbox.pressure_changed.notify_one();
        }
        Ok(())
    }
}

fn weight(batch: &Batch) -> usize {
    batch.iter().map(|part| part.len() + PART_OVERHEAD).sum()
}
