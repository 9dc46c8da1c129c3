//! The seam behind which history is stored, or shared between nodes.

use std::fmt;
use std::sync::OnceLock;

use async_trait::async_trait;

use super::store::Store;
use super::{Entry, Receipt, Snapshot, snapshot};
use crate::broker::Node;
use crate::hub::Fanned;
use crate::storage::StorageError;
use crate::{Bytes, PublishError, Unavailable, fanout};

/// Puts the changes to a hub's logs in one order, and applies them to its [`Ledger`] in that order.
///
/// A hub that is given none, and has no [broker](crate::broker::Broker::journal), keeps history in
/// memory.
#[async_trait]
pub trait Journal: Send + Sync + 'static {
    /// Brings `ledger` up to date with what is stored, and from then on keeps it so. Called before
    /// the journal is used, and again if it fails.
    async fn open(&self, ledger: Ledger) -> Result<(), StorageError>;

    /// Sees that `entries` are [applied](Ledger::apply), in order, on every node. On success they
    /// are as durable as the journal is. Gives the receipts of all their events.
    async fn append(&self, entries: Vec<Entry>) -> Result<Vec<Receipt>, PublishError>;

    /// Waits until all that any node had applied before the call has been applied here.
    async fn catch_up(&self) -> Result<(), Unavailable> {
        Ok(())
    }

    /// The size of the largest [encoded](Entry::encode) entry that it takes. An event that needs
    /// more is refused.
    fn max_entry_bytes(&self) -> usize {
        usize::MAX
    }
}

/// A journal's handle on its hub's logs. It does not keep the hub alive, and does nothing once that
/// is gone.
#[derive(Debug, Clone)]
pub struct Ledger(pub(super) Node);

/// An entry whose events are in their logs, and queued for their subscribers.
#[derive(Default)]
#[must_use]
pub struct Applied {
    receipts: Vec<Receipt>,
    fanned: Vec<Fanned>,
}

/// The journal of a single node that stores nothing.
#[derive(Default)]
pub(crate) struct MemoryJournal(OnceLock<Ledger>);

impl Ledger {
    /// Adds an entry's events to their logs, and delivers them on this node. It waits for no client.
    ///
    /// Cancel safe: the entry is applied whole, or not at all.
    pub async fn apply(&self, entry: Entry) -> Applied {
        let Some(hub) = self.0.hub() else {
            return Applied::default();
        };
        let turn = hub.history().turn.write().await;
        let mut events = hub.history().store().apply(entry);
        let mounts = hub.mounts();
        let batches = fanout::batches(&events);
        let fanned = batches.map(|batch| hub.fan_out(&mounts, batch)).collect();
        drop(turn);
        let receipts = events.iter_mut().map(|it| Receipt(it.set_stamp(None)));
        Applied {
            receipts: receipts.collect(),
            fanned,
        }
    }

    /// Adds an entry's events to their logs and delivers nothing, for catching up while the node
    /// has no clients.
    pub fn load(&self, entry: Entry) {
        if let Some(hub) = self.0.hub() {
            hub.history().store().apply(entry);
        }
    }

    /// The logs after the last entry that was applied, in pieces no larger than `max_entry_bytes`.
    /// Taking it copies no event. `None` once the hub is gone.
    pub fn snapshot(&self, max_entry_bytes: usize) -> Option<Snapshot> {
        let hub = self.0.hub()?;
        Some(Snapshot::of(&hub.history().store(), max_entry_bytes))
    }

    /// Replaces the logs by those of a [`Snapshot`], or on failure leaves them.
    pub fn restore(&self, pieces: impl IntoIterator<Item = Bytes>) -> Result<(), StorageError> {
        self.replace(|budget| snapshot::restore(pieces, budget))
    }

    /// Empties the logs. Their epochs come from `seed`, which must be one that no other history had.
    pub fn reset(&self, seed: u64) {
        let Ok(()) =
            self.replace(|budget| Ok::<_, std::convert::Infallible>(Store::new(seed, budget)));
    }

    fn replace<E>(&self, make: impl FnOnce(usize) -> Result<Store, E>) -> Result<(), E> {
        if let Some(hub) = self.0.hub() {
            let budget = hub.history().store().budget();
            let mut store = make(budget)?;
            store.keep_figures_of(&hub.history().store());
            // The old one is freed outside the lock.
            std::mem::swap(&mut store, &mut hub.history().store());
        }
        Ok(())
    }
}

impl Applied {
    /// Waits for the subscribers that are too far behind, as a publisher must before it goes on.
    /// Gives a receipt for each event.
    pub async fn settle(self) -> Vec<Receipt> {
        for fanned in self.fanned {
            fanned.settle().await;
        }
        self.receipts
    }
}

impl fmt::Debug for Applied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Applied").finish_non_exhaustive()
    }
}

#[async_trait]
impl Journal for MemoryJournal {
    async fn open(&self, ledger: Ledger) -> Result<(), StorageError> {
        self.0.get_or_init(|| ledger);
        Ok(())
    }

    async fn append(&self, entries: Vec<Entry>) -> Result<Vec<Receipt>, PublishError> {
        let ledger = self.0.get().expect("a journal is opened first");
        let mut receipts = Vec::new();
        for entry in entries {
            receipts.extend(ledger.apply(entry).await.settle().await);
        }
        Ok(receipts)
    }
}
