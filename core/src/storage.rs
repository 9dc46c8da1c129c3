//! State that outlives a process, or is shared between nodes.
//!
//! The owner of a table keeps its content in memory, as a [`Replica`], and changes that copy only
//! when [`Replica::apply`] says so. To change something it calls [`Table::write`]. The same code
//! then works in memory, on disk and across a cluster, whichever [`Storage`] the hub was given.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::BoxError;

/// Keeps named tables of keys and values.
#[async_trait]
pub trait Storage: Send + Sync + 'static {
    /// Opens or creates a table. Its present content has been applied to `replica` on return, and
    /// every later change is, until the table is dropped.
    ///
    /// A table that was stored with a newer version than `spec`'s is refused untouched.
    async fn open(
        &self,
        spec: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError>;
}

/// The way to change an open table.
#[async_trait]
pub trait Table: Send + Sync + 'static {
    /// Makes the changes, in order. On success they are as durable as the table is, and this
    /// node's replica has had them. Of two writes to one key, the later wins on every node.
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError>;

    /// Waits until this node's replica has had every write that had succeeded, on any node, before
    /// the call. Call it before a write that depends on what the replica holds.
    async fn catch_up(&self) -> Result<(), StorageError> {
        Ok(())
    }
}

/// A table's content, as its owner holds it in memory.
pub trait Replica: Send + Sync + 'static {
    /// Takes in changes, this node's own among them. Calls never overlap, and must not block.
    fn apply(&self, changes: &[Change]);
}

/// A table's name, the version of its format, and whether it must survive a restart.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TableSpec {
    name: String,
    version: u32,
    durable: bool,
}

/// A key that was set or removed.
#[derive(Clone, PartialEq, Eq)]
pub struct Change {
    key: String,
    value: Option<Bytes>,
}

/// Why a table could not be opened or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// A later release stored the data.
    #[error("`{name}` has format version {found}, and this release reads up to {supported}")]
    NewerFormat {
        /// The table or file.
        name: String,
        /// The stored version.
        found: u32,
        /// The newest version that is understood.
        supported: u32,
    },
    /// The disk or the broker failed.
    #[error("storage failed: {0}")]
    Failed(BoxError),
}

/// The default storage: nothing outlives the process, and nothing is shared.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct MemoryStorage;

impl TableSpec {
    /// A table whose acknowledged writes survive a crash.
    pub fn durable(name: impl Into<String>, version: u32) -> Self {
        Self {
            name: name.into(),
            version,
            durable: true,
        }
    }

    /// A table that nodes share but that is not worth a disk write.
    pub fn volatile(name: impl Into<String>, version: u32) -> Self {
        let durable = false;
        Self {
            durable,
            ..Self::durable(name, version)
        }
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The version of the format of its keys and values.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// Whether it must survive a restart.
    pub fn is_durable(&self) -> bool {
        self.durable
    }
}

impl Change {
    /// Sets `key`.
    pub fn put(key: impl Into<String>, value: impl Into<Bytes>) -> Self {
        let (key, value) = (key.into(), Some(value.into()));
        Self { key, value }
    }

    /// Removes `key`, if it is there.
    pub fn delete(key: impl Into<String>) -> Self {
        let (key, value) = (key.into(), None);
        Self { key, value }
    }

    /// The key.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The new value, or `None` for a removal.
    pub fn value(&self) -> Option<&Bytes> {
        self.value.as_ref()
    }
}

/// Leaves out the value, since tables hold tokens and password hashes.
impl fmt::Debug for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Change")
            .field("key", &self.key)
            .field("value_bytes", &self.value.as_ref().map(Bytes::len))
            .finish()
    }
}

impl StorageError {
    /// Wraps the error of a disk or a broker.
    pub fn failed(cause: impl Into<BoxError>) -> Self {
        Self::Failed(cause.into())
    }
}

#[async_trait]
impl Storage for MemoryStorage {
    async fn open(
        &self,
        _: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError> {
        Ok(Box::new(MemoryTable(Mutex::new(replica))))
    }
}

struct MemoryTable(Mutex<Arc<dyn Replica>>);

#[async_trait]
impl Table for MemoryTable {
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        self.0.lock().apply(&changes);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_shows_no_value() {
        let shown = format!("{:?}", Change::put("alice", "hunter2"));
        assert!(
            shown.contains("alice") && !shown.contains("hunter2"),
            "{shown}"
        );
    }
}
