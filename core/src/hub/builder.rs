//! Setting up a hub.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{Hub, Shared};
use crate::auth::Revocations;
use crate::broker::{Broker, LocalBroker, Node};
use crate::history::{History, Journal};
use crate::outbox::{Bounds, Budget, Delay};
use crate::presence;
use crate::stats::Counted;
use crate::storage::{MemoryStorage, Storage, StorageError};

/// Chooses a [`Hub`]'s broker, storage and bounds.
#[must_use]
pub struct HubBuilder {
    broker: Box<dyn Broker>,
    storage: Box<dyn Storage>,
    journal: Option<Arc<dyn Journal>>,
    history_bytes: usize,
    outbox_bytes: usize,
    budget_bytes: usize,
    patience: Duration,
    write_delay: Duration,
}

impl HubBuilder {
    pub(super) fn new() -> Self {
        Self {
            broker: Box::new(LocalBroker),
            storage: Box::new(MemoryStorage),
            journal: None,
            history_bytes: 256 << 20,
            outbox_bytes: 4 << 20,
            budget_bytes: 1 << 30,
            patience: Duration::from_secs(10),
            write_delay: Duration::ZERO,
        }
    }

    /// Carries events between nodes. By default they stay in this process.
    pub fn broker(mut self, broker: impl Broker) -> Self {
        self.broker = Box::new(broker);
        self
    }

    /// Keeps revocations and the dialects' state. Default: [`MemoryStorage`].
    pub fn storage(mut self, storage: impl Storage) -> Self {
        self.storage = Box::new(storage);
        self
    }

    /// Stores a single node's [history](crate::history). By default it is in memory, or where the
    /// [broker](Broker::journal) keeps it.
    pub fn journal(mut self, journal: impl Journal) -> Self {
        self.journal = Some(Arc::new(journal));
        self
    }

    /// How much memory the events of all [logs](crate::history) may take. Past it, the largest logs
    /// lose their oldest. Default: 256 MiB.
    pub fn history_bytes(mut self, bytes: usize) -> Self {
        self.history_bytes = bytes;
        self
    }

    /// How far a connection may fall behind unwatched. Default: 4 MiB.
    ///
    /// Past it, a reader that takes nothing for 2 s is slow, and its messages' [`Policy`](crate::Policy)
    /// applies. At three times as much its publishers wait, for as long as it takes an eighth of
    /// this size every half second and [`patience`](Self::patience) lasts.
    pub fn outbox_bytes(mut self, bytes: usize) -> Self {
        self.outbox_bytes = bytes.max(1024);
        self
    }

    /// How much memory all outboxes may hold, a shared frame counting once. Past it, each is held
    /// to 64 KiB. Default: 1 GiB.
    pub fn budget_bytes(mut self, bytes: usize) -> Self {
        self.budget_bytes = bytes;
        self
    }

    /// How long in all a reader may keep its publishers waiting before it has caught up again.
    /// With zero, a reader is slow as soon as it is found at its ceiling. Default: 10 s.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// How long an event may wait, so that later ones share its write. A reply, a close or 64 KiB of
    /// events end the wait at once. Default: zero.
    pub fn write_delay(mut self, delay: Duration) -> Self {
        self.write_delay = delay;
        self
    }

    /// Makes the hub, and loads its revocations and the [`journal`](Self::journal) that it was given.
    pub async fn build(self) -> Result<Hub, StorageError> {
        let has_journal = self.journal.is_some();
        let hub = self.assemble();
        if has_journal {
            hub.history().open().await?;
        }
        hub.0.revocations.table(hub.storage()).await?;
        Ok(hub)
    }

    pub(super) fn assemble(self) -> Hub {
        let journal = self.journal.or_else(|| self.broker.journal());
        let hub = Hub(Arc::new_cyclic(|weak| Shared {
            history: History::new(Node(weak.clone()), journal, self.history_bytes),
            presence: presence::Service::new(Node(weak.clone())),
            answerers: Default::default(),
            once: Default::default(),
            sealer: Default::default(),
            broker: self.broker,
            storage: Counted {
                inner: self.storage,
                failures: Arc::default(),
            },
            bounds: Bounds {
                outbox_bytes: self.outbox_bytes,
                patience: self.patience,
                delay: Delay::new(self.write_delay),
                budget: Budget::new(self.budget_bytes),
            },
            node: Node(weak.clone()),
            revocations: Revocations::new(Node(weak.clone())),
            mounts: Default::default(),
            traffic: Default::default(),
            next_id: Default::default(),
            draining: Default::default(),
            connections: Default::default(),
        }));
        hub.broker().attach(hub.0.node.clone());
        hub
    }
}

impl fmt::Debug for HubBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HubBuilder").finish_non_exhaustive()
    }
}
