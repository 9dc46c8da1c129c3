//! The engine's storage, kept from cutting a file short and from changing another torrent's.

use std::any::TypeId;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use librqbit::storage::filesystem::FilesystemStorageFactory;
use librqbit::storage::{BoxStorageFactory, StorageFactory, StorageFactoryExt, TorrentStorage};
use librqbit::{ManagedTorrentShared, TorrentMetadata};

#[derive(Clone)]
pub(super) struct Guard {
    /// Paths, by the files' indexes.
    read_only: Arc<BTreeMap<usize, String>>,
}

pub(super) struct Guarded {
    files: Box<dyn TorrentStorage>,
    guard: Guard,
}

impl Guard {
    pub(super) fn new(read_only: BTreeMap<usize, String>) -> Self {
        let read_only = Arc::new(read_only);
        Self { read_only }
    }

    fn around(&self, files: Box<dyn TorrentStorage>) -> Guarded {
        let guard = self.clone();
        Guarded { files, guard }
    }
}

impl StorageFactory for Guard {
    type Storage = Guarded;

    fn create(&self, shared: &ManagedTorrentShared, metadata: &TorrentMetadata) -> Result<Guarded> {
        let files = FilesystemStorageFactory::default().create(shared, metadata)?;
        Ok(self.around(Box::new(files)))
    }

    fn is_type_id(&self, type_id: TypeId) -> bool {
        FilesystemStorageFactory::default().is_type_id(type_id)
    }

    fn clone_box(&self) -> BoxStorageFactory {
        self.clone().boxed()
    }
}

impl TorrentStorage for Guarded {
    /// A missing piece may reach into a read-only file, which is fine if that has the same bytes.
    fn pwrite_all(&self, file: usize, offset: u64, bytes: &[u8]) -> Result<()> {
        let Some(path) = self.guard.read_only.get(&file) else {
            return self.files.pwrite_all(file, offset, bytes);
        };
        let mut present = vec![0; bytes.len()];
        self.files.pread_exact(file, offset, &mut present)?;
        ensure!(
            present == bytes,
            "{path} belongs to another torrent, and is not what this one needs"
        );
        Ok(())
    }

    /// This comes after the check, which can take hours, so a file may have grown since the load.
    fn ensure_file_length(&self, file: usize, length: u64) -> Result<()> {
        let is_longer = self.files.pread_exact(file, length, &mut [0]).is_ok();
        if is_longer || self.guard.read_only.contains_key(&file) {
            return Ok(());
        }
        self.files.ensure_file_length(file, length)
    }

    fn take(&self) -> Result<Box<dyn TorrentStorage>> {
        Ok(Box::new(self.guard.around(self.files.take()?)))
    }

    fn init(&mut self, shared: &ManagedTorrentShared, metadata: &TorrentMetadata) -> Result<()> {
        self.files.init(shared, metadata)
    }

    fn pread_exact(&self, file: usize, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.files.pread_exact(file, offset, bytes)
    }

    fn remove_file(&self, file: usize, path: &Path) -> Result<()> {
        self.files.remove_file(file, path)
    }

    fn remove_directory_if_empty(&self, path: &Path) -> Result<()> {
        self.files.remove_directory_if_empty(path)
    }
}
