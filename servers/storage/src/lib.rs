//! Keeps a hub's revocations, and its dialects' state, in a directory.
//!
//! A write is acknowledged once it is on disk. Writes that arrive together share one commit, which
//! a thread of its own makes, so that no socket waits for the disk.
//!
//! ```
//! use isogloss_core::{Hub, Revocation};
//! use isogloss_storage::DiskStorage;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! let hub = Hub::builder().storage(DiskStorage::open(&directory)?).build().await?;
//! hub.revoke(Revocation::new("default", "alice")).await?; // Outlives this process.
//! # Ok(())
//! # }
//! ```

mod directory;
mod writer;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use isogloss_core::async_trait;
use isogloss_core::storage::{
    Change, MemoryStorage, Replica, Storage, StorageError, Table, TableSpec,
};

use directory::Directory;
use writer::{Job, Writer};

/// A [`Storage`] in a directory, which it holds against other processes until it, its clones and
/// its tables are dropped.
#[derive(Debug, Clone)]
pub struct DiskStorage(Arc<Writer>);

/// Why a directory cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another process holds it.
    #[error("another process is using the data directory {}; stop it, or choose another directory", .0.display())]
    InUse(PathBuf),
    /// A later release wrote it. Nothing in it has been changed.
    #[error("the data directory {} has format version {found}, and this release reads up to {supported}", path.display())]
    #[non_exhaustive]
    NewerFormat {
        /// The directory.
        path: PathBuf,
        /// The stored version.
        found: u32,
        /// The newest version that is understood.
        supported: u32,
    },
    /// It cannot be read or written, or is damaged.
    #[error("cannot use {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// The directory, or the file in it.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
}

impl DiskStorage {
    /// Opens `directory`, creating it if need be. What is created is for its owner's eyes only.
    ///
    /// This blocks while it recovers from a crash.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, OpenError> {
        let writer = Writer::start(Directory::claim(directory.as_ref())?)?;
        Ok(Self(Arc::new(writer)))
    }

    /// The tables in the directory, each with its stored version, for copying them elsewhere.
    pub async fn tables(&self) -> Result<Vec<TableSpec>, StorageError> {
        let (answer, tables) = tokio::sync::oneshot::channel();
        self.0.run(Job::List(answer)).await?;
        tables.await.map_err(StorageError::failed)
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
