//! Counting the writes that a hub's storage fails, whichever storage it is.

use std::sync::Arc;

use async_trait::async_trait;

use super::Counter;
use crate::storage::{Change, Replica, Storage, StorageError, Table, TableSpec};

/// A storage, or one of its tables.
pub(crate) struct Counted<T: ?Sized> {
    pub(crate) inner: Box<T>,
    pub(crate) failures: Arc<Counter>,
}

#[async_trait]
#[deny(clippy::missing_trait_methods, reason = "all must be passed on")]
impl Storage for Counted<dyn Storage> {
    async fn open(
        &self,
        spec: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError> {
        Ok(Box::new(Counted {
            inner: self.inner.open(spec, replica).await?,
            failures: Arc::clone(&self.failures),
        }))
    }
}

#[async_trait]
#[deny(clippy::missing_trait_methods, reason = "all must be passed on")]
impl Table for Counted<dyn Table> {
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        let written = self.inner.write(changes).await;
        written.inspect_err(|_| self.failures.add(1))
    }

    async fn catch_up(&self) -> Result<(), StorageError> {
        let caught_up = self.inner.catch_up().await;
        caught_up.inspect_err(|_| self.failures.add(1))
    }
}
