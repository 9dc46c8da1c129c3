//! A hub's history on disk: a snapshot of its logs, and the entries since.

mod files;
mod frames;
mod scribe;

use std::sync::OnceLock;
use std::thread::{self, JoinHandle};

use isogloss_core::history::{Entry, Journal, Ledger, Receipt};
use isogloss_core::storage::StorageError;
use isogloss_core::{PublishError, async_trait};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use crate::DiskStorage;
use files::Files;
use scribe::{Order, Scribe};

/// How many publishers may share a commit. Further ones wait.
const QUEUE_LENGTH: usize = 256;

/// A long publish waits for its subscribers after this many entries, about a megabyte.
const ENTRIES_AT_ONCE: usize = 4;

/// A [`Journal`] in a data directory. An event is delivered, and its publish acknowledged, once it
/// is on disk; publishes that arrive together share one write.
///
/// ```
/// use isogloss_core::Hub;
/// use isogloss_storage::{DiskJournal, DiskStorage};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let directory = tempfile::tempdir()?;
/// let storage = DiskStorage::open(&directory)?;
/// let hub = Hub::builder().journal(DiskJournal::new(&storage)).storage(storage).build().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct DiskJournal {
    running: OnceLock<(mpsc::Sender<Order>, JoinHandle<()>)>,
    /// Holds the directory against other processes.
    storage: DiskStorage,
}

impl DiskJournal {
    /// The journal in the directory of `storage`. Give it to one hub only.
    pub fn new(storage: &DiskStorage) -> Self {
        Self {
            running: OnceLock::new(),
            storage: storage.clone(),
        }
    }

    /// Moves a stored history out of the way, to `history.old`, and tells whether there was one.
    ///
    /// Call this when a hub runs without the journal. The stored logs will lack that run's events,
    /// so a client that later resumed in them would miss those unawares.
    pub fn set_aside(storage: &DiskStorage) -> Result<bool, StorageError> {
        Files::new(storage.path()).set_aside()
    }
}

#[async_trait]
impl Journal for DiskJournal {
    async fn open(&self, ledger: Ledger) -> Result<(), StorageError> {
        let (files, runtime) = (Files::new(self.storage.path()), Handle::current());
        let loading = tokio::task::spawn_blocking(|| Scribe::load(files, ledger, runtime));
        let scribe = loading.await.map_err(StorageError::failed)??;
        let (orders, queue) = mpsc::channel(QUEUE_LENGTH);
        let builder = thread::Builder::new().name("isogloss-history".into());
        let thread = builder.spawn(|| scribe.work(queue));
        let running = (orders, thread.map_err(StorageError::failed)?);
        let is_open = |_| StorageError::failed("the journal is open already");
        self.running.set(running).map_err(is_open)
    }

    async fn append(&self, entries: Vec<Entry>) -> Result<Vec<Receipt>, PublishError> {
        let stopped = || StorageError::failed("the history's thread is not running");
        let (orders, _) = self.running.get().ok_or_else(stopped)?;
        let (mut rest, mut receipts) = (entries.into_iter(), Vec::new());
        while rest.len() > 0 {
            let entries: Vec<_> = rest.by_ref().take(ENTRIES_AT_ONCE).collect();
            let (done, outcome) = oneshot::channel();
            let order = Order {
                encoded: entries.iter().map(Entry::encode).collect(),
                entries,
                done,
            };
            drop(orders.send(order).await);
            for applied in outcome.await.map_err(|_| stopped())?? {
                receipts.extend(applied.settle().await);
            }
        }
        Ok(receipts)
    }
}

/// Waits for the files to close, so that the directory can be opened again at once.
impl Drop for DiskJournal {
    fn drop(&mut self) {
        if let Some((orders, thread)) = self.running.take() {
            drop(orders);
            // Applying an entry may have held the last handle on the hub.
            if thread.thread().id() != thread::current().id() {
                drop(thread.join());
            }
        }
    }
}
