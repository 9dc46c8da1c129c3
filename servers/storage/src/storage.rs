//! The storage and its tables, as the core sees them.

use std::path::Path;
use std::sync::Arc;

use isogloss_core::async_trait;
use isogloss_core::storage::{
    Change, MemoryStorage, Replica, Storage, StorageError, Table, TableSpec,
};

use crate::OpenError;
use crate::directory::{Directory, known_version};
use crate::writer::{Job, Writer};

/// A [`Storage`] in a directory, which it holds against other processes until it, its clones and
/// its tables are dropped.
#[derive(Debug, Clone)]
pub struct DiskStorage(Arc<Writer>);

impl DiskStorage {
    /// Opens `directory`, creating it if need be. What is created is for its owner's eyes only.
    ///
    /// This blocks while it recovers from a crash. On a full disk, tables open with all that they
    /// hold, and writes fail until there is room.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, OpenError> {
        let writer = Writer::start(Directory::claim(directory.as_ref())?)?;
        Ok(Self(Arc::new(writer)))
    }

    /// Fails if a later release wrote `directory`, for a program that keeps other files in it.
    ///
    /// This only reads, and takes no lock. A directory that does not exist passes.
    pub fn check_format(directory: impl AsRef<Path>) -> Result<(), OpenError> {
        known_version(directory.as_ref()).map(drop)
    }

    /// The tables in the directory, each with its stored version, for copying them elsewhere.
    pub async fn tables(&self) -> Result<Vec<TableSpec>, StorageError> {
        let (answer, tables) = tokio::sync::oneshot::channel();
        self.0.run(Job::List(answer)).await?;
        tables.await.map_err(StorageError::failed)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.path
    }
}

#[async_trait]
impl Storage for DiskStorage {
    async fn open(
        &self,
        spec: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError> {
        if !spec.is_durable() {
            return MemoryStorage::default().open(spec, replica).await;
        }
        let table = DiskTable {
            writer: Arc::clone(&self.0),
            name: spec.name().into(),
            replica: Arc::new(replica),
        };
        let replica = Arc::downgrade(&table.replica);
        self.0.run(Job::Open(spec, replica)).await?;
        Ok(Box::new(table))
    }
}

struct DiskTable {
    writer: Arc<Writer>,
    name: Arc<str>,
    /// The outer `Arc` is this table's alone, so that the writer sees when it is dropped.
    replica: Arc<Arc<dyn Replica>>,
}

#[async_trait]
impl Table for DiskTable {
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        if changes.is_empty() {
            return Ok(());
        }
        let job = Job::Write(Arc::clone(&self.name), changes);
        self.writer.run(job).await
    }
}
