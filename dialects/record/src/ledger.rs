//! The store, as async code uses it: reads and commits run on blocking threads, and what is
//! committed is then delivered.

use std::ops::ControlFlow;
use std::sync::Arc;

use isogloss_core::Hub;
use tokio::sync::{Mutex, OnceCell, Semaphore};

use crate::commit::{commit, rehearse, restore};
use crate::store::{RecordStore, Scan};
use crate::wire::SubmissionCode;
use crate::{LogEntry, StoreError, encode};

/// How many reads run at once. There are more than cores, since a read may wait for the disk.
const READS_PER_CORE: usize = 4;

pub(crate) struct Ledger {
    hub: Hub,
    tenant: String,
    store: Arc<dyn RecordStore>,
    reads: Arc<Semaphore>,
    /// Held from commit to delivery, so that both happen in the same order. It counts the
    /// bytes by which the records have grown since the start.
    applying: Mutex<i64>,
    bytes_at_start: OnceCell<i64>,
}

impl Ledger {
    pub(crate) fn new(hub: Hub, tenant: String, store: Box<dyn RecordStore>) -> Self {
        Self {
            hub,
            tenant,
            store: store.into(),
            reads: Arc::new(Semaphore::new(READS_PER_CORE * cores())),
            applying: Mutex::default(),
            bytes_at_start: OnceCell::new(),
        }
    }

    pub(crate) fn tenant(&self) -> &str {
        &self.tenant
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn RecordStore) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let permit = Arc::clone(&self.reads).acquire_owned().await;
        self.blocking(move |store| {
            // The read runs on even if its query is cancelled, and counts for as long.
            let _permit = permit;
            read(store)
        })
        .await
    }

    /// Commits `entries` at `position`, or else at the store's next, and delivers them as a batch.
    pub(crate) async fn apply(
        &self,
        entries: Vec<LogEntry>,
        position: Option<u64>,
    ) -> Result<Vec<SubmissionCode>, StoreError> {
        let mut grown = self.applying.lock().await;
        let tenant = self.tenant.clone();
        let (codes, events, growth) = self
            .blocking(move |store| {
                let committed = commit(store, &entries, position)?;
                let events: Vec<_> = (entries.iter().zip(&committed.verdicts))
                    .filter(|(_, verdict)| verdict.code == SubmissionCode::OK)
                    .map(|(entry, verdict)| {
                        encode::event(entry, verdict.audience.as_deref(), committed.position)
                            .with_tenant(&tenant)
                    })
                    .collect();
                let codes = committed.verdicts.iter().map(|verdict| verdict.code);
                Ok((codes.collect(), events, committed.growth))
            })
            .await
            .inspect_err(|_| self.hub.count_storage_failure())?;
        *grown += growth;
        self.hub.deliver(&events).await;
        Ok(codes)
    }

    pub(crate) async fn rehearse(
        &self,
        entries: Vec<LogEntry>,
    ) -> Result<Vec<SubmissionCode>, StoreError> {
        self.blocking(move |store| rehearse(store, &entries)).await
    }

    pub(crate) async fn restore(&self, entries: Vec<LogEntry>, at: u64) -> Result<(), StoreError> {
        let mut grown = self.applying.lock().await;
        *grown += self.blocking(move |it| restore(it, &entries, at)).await?;
        Ok(())
    }

    pub(crate) async fn stored_bytes(&self) -> Result<u64, StoreError> {
        let count = async || {
            let (view, mut bytes) = {
                let grown = self.applying.lock().await;
                (self.blocking(|store| store.snapshot()).await?, -*grown)
            };
            let counted = self.read(move |_| {
                view.scan(&Scan::all(), &mut |record, _| {
                    bytes += record.as_bytes().len() as i64;
                    ControlFlow::Continue(())
                })?;
                Ok(bytes)
            });
            counted.await
        };
        let at_start = *self.bytes_at_start.get_or_try_init(count).await?;
        Ok((at_start + *self.applying.lock().await).max(0) as u64)
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn RecordStore) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let store = Arc::clone(&self.store);
        let done = tokio::task::spawn_blocking(move || work(&*store));
        done.await.map_err(StoreError::new)?
    }
}

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
