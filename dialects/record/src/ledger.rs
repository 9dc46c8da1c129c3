//! The store, as async code uses it: reads and commits run on blocking threads, and what is
//! committed is then delivered.

use std::sync::Arc;

use isogloss_core::Hub;
use tokio::sync::{Mutex, Semaphore};

use crate::commit::commit;
use crate::store::RecordStore;
use crate::wire::SubmissionCode;
use crate::{LogEntry, StoreError, encode};

/// How many reads run at once. There are more than cores, since a read may wait for the disk.
const READS_PER_CORE: usize = 4;

pub(crate) struct Ledger {
    hub: Hub,
    tenant: String,
    store: Arc<dyn RecordStore>,
    reads: Arc<Semaphore>,
    /// Held from commit to delivery, so that both happen in the same order.
    applying: Mutex<()>,
}

impl Ledger {
    pub(crate) fn new(hub: Hub, tenant: String, store: Box<dyn RecordStore>) -> Self {
        Self {
            hub,
            tenant,
            store: store.into(),
            reads: Arc::new(Semaphore::new(READS_PER_CORE * cores())),
            applying: Mutex::default(),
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
        let _applying = self.applying.lock().await;
        let tenant = self.tenant.clone();
        let (codes, events) = self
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
                Ok((codes.collect(), events))
            })
            .await?;
        self.hub.deliver(&events).await;
        Ok(codes)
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
