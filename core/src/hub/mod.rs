//! Where events are published, and connections are known.

mod access;
mod builder;
mod publish;
mod questions;
mod trial;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use smallvec::SmallVec;
use tokio::sync::watch;
use tokio::time::Instant;

pub(crate) use access::check_tenant;
pub use builder::HubBuilder;
pub(crate) use publish::Fanned;

use crate::auth::Revocations;
use crate::broker::{Broker, Node};
use crate::connection_id::Sealer;
use crate::history::History;
use crate::once::Once;
use crate::outbox::Bounds;
use crate::presence;
use crate::stats::{Counted, Stats, Traffic};
use crate::storage::{Storage, StorageError};
use crate::transport::{Mount, WeakMount};
use crate::{CloseReason, Event, Peer, Skip, Unavailable};

/// One node: it takes events, and fans them out to the dialects mounted on it. Cloning is cheap.
#[derive(Clone)]
pub struct Hub(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    broker: Box<dyn Broker>,
    storage: Counted<dyn Storage>,
    history: History,
    presence: presence::Service,
    answerers: questions::Answerers,
    once: Once,
    sealer: Sealer,
    bounds: Bounds,
    node: Node,
    revocations: Revocations,
    mounts: RwLock<Vec<WeakMount>>,
    traffic: Traffic,
    next_id: AtomicU64,
    draining: AtomicBool,
    /// How many connections there are, closing ones included.
    connections: watch::Sender<usize>,
}

/// A drain closes connections no slower than this, so that a few are not kept for the whole spread.
const DRAIN_STEP: Duration = Duration::from_millis(2);

/// How long a drain waits for the last connection to take its data.
const DRAIN_LINGER: Duration = Duration::from_secs(3);

impl Hub {
    /// A hub for one node, with default bounds, that keeps nothing across restarts.
    pub fn new() -> Self {
        Self::builder().assemble()
    }

    /// Starts on a hub with a broker, storage or other bounds.
    pub fn builder() -> HubBuilder {
        HubBuilder::new()
    }

    /// This node's connections.
    pub fn peers(&self) -> Vec<Peer> {
        self.mounts()
            .iter()
            .flat_map(|mount| mount.roster().all())
            .collect()
    }

    /// One user's connections on this node, in every dialect.
    pub fn peers_of(&self, tenant: &str, user: &str) -> Vec<Peer> {
        let mounts = self.mounts();
        mounts
            .iter()
            .flat_map(|mount| mount.roster().of_user(tenant, user))
            .collect()
    }

    /// Where dialects keep their state.
    pub fn storage(&self) -> &dyn Storage {
        &self.0.storage
    }

    /// Waits until the [history](crate::history) is loaded, if a mounted dialect keeps any. That
    /// happens by itself; call this after mounting to learn of a fault before clients do.
    pub async fn open_history(&self) -> Result<(), StorageError> {
        if self.mounts().iter().any(Mount::keeps_history) {
            self.history().open().await?;
        }
        Ok(())
    }

    /// Counters and gauges. This looks at every connection, so call it at a human pace.
    pub fn stats(&self) -> Stats {
        let (budget, history) = (&self.bounds().budget, self.history().stats());
        let failures = self.0.storage.failures.get();
        Stats::gather(&self.mounts(), &self.0.traffic, budget, history, failures)
    }

    /// Counts a failed write to files that are kept beside the hub's tables.
    pub fn count_storage_failure(&self) {
        self.0.storage.failures.add(1);
    }

    /// Counts an event that the named dialect could not [absorb](crate::Dialect::absorb).
    pub fn count_skip(&self, dialect: &str) {
        if let Some(mount) = self.mount(dialect) {
            mount.counters().skips.add(1);
        }
    }

    /// As [`count_skip`](Self::count_skip), and lists it by its cause in the statistics.
    pub fn report_skip(&self, dialect: &str, event: &Event, cause: Skip) {
        if let Some(mount) = self.mount(dialect) {
            mount.count_skip(event, &cause);
        }
    }

    /// Counts how long the named dialect took to [absorb](crate::Dialect::absorb) a batch, as its
    /// publish latency. For a dialect whose clients follow its own state, and not feeds.
    pub fn count_latency(&self, dialect: &str, latency: Duration) {
        if let Some(mount) = self.mount(dialect) {
            mount.counters().publish_latency.record(latency);
        }
    }

    /// Whether new connections are taken, or why not.
    pub fn readiness(&self) -> Result<(), Unavailable> {
        if self.0.draining.load(Ordering::SeqCst) {
            return Err(Unavailable::new("shutting down"));
        }
        self.broker().health()
    }

    /// Takes no more connections, and closes those that are open after their queued data.
    ///
    /// The closes are spread over at most `spread`, so that clients do not all return at once.
    /// Returns when all have ended, or 3 s after the last close, and the other nodes know of it.
    pub async fn drain(&self, spread: Duration) {
        self.0.draining.store(true, Ordering::SeqCst);
        let peers = self.peers();
        let step = spread.div_f64(peers.len().max(1) as f64).min(DRAIN_STEP);
        let mut next = Instant::now();
        for peer in peers {
            if next > Instant::now() {
                tokio::time::sleep_until(next).await;
            }
            peer.close(CloseReason::Shutdown);
            next += step;
        }
        let mut connections = self.0.connections.subscribe();
        let all_ended = connections.wait_for(|count| *count == 0);
        if tokio::time::timeout(DRAIN_LINGER, all_ended).await.is_err() {
            tracing::info!("some clients did not take their last data in time");
        }
        // If this fails, the other nodes find out by themselves.
        let _ = tokio::time::timeout(DRAIN_LINGER, self.0.presence.flush()).await;
    }

    pub(crate) fn broker(&self) -> &dyn Broker {
        &*self.0.broker
    }

    pub(crate) fn history(&self) -> &History {
        &self.0.history
    }

    pub(crate) fn presence_service(&self) -> &presence::Service {
        &self.0.presence
    }

    pub(crate) fn once_only(&self) -> &Once {
        &self.0.once
    }

    pub(crate) fn sealer(&self) -> &Sealer {
        &self.0.sealer
    }

    /// These cannot wait for their first use: a node gets the events that others keep only through
    /// its journal, and may be the only one left to find another dead.
    pub(crate) fn open_state_soon(&self) {
        let (Ok(runtime), hub) = (tokio::runtime::Handle::try_current(), self.clone()) else {
            return;
        };
        runtime.spawn(async move {
            if let Err(error) = hub.open_history().await {
                tracing::error!(%error, "cannot open the history");
            }
            if let Err(error) = hub.presence().await {
                tracing::error!(%error, "cannot follow presence");
            }
        });
    }

    pub(crate) fn bounds(&self) -> &Bounds {
        &self.0.bounds
    }

    pub(crate) fn next_id(&self) -> u64 {
        self.0.next_id.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn add_mount(&self, mount: WeakMount) {
        let mut mounts = self.0.mounts.write();
        mounts.retain(WeakMount::is_alive);
        mounts.push(mount);
    }

    pub(crate) fn connection_opened(&self) {
        self.0.connections.send_if_modified(|count| {
            *count += 1;
            false
        });
    }

    pub(crate) fn connection_ended(&self) {
        self.0.connections.send_if_modified(|count| {
            *count -= 1;
            *count == 0
        });
    }

    fn mount(&self, dialect: &str) -> Option<Mount> {
        let mut mounts = self.mounts().into_iter();
        mounts.find(|mount| mount.name() == dialect)
    }

    pub(crate) fn mounts(&self) -> SmallVec<[Mount; 6]> {
        self.0
            .mounts
            .read()
            .iter()
            .filter_map(WeakMount::upgrade)
            .collect()
    }
}

impl Default for Hub {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub")
            .field("mounts", &self.mounts())
            .finish_non_exhaustive()
    }
}
