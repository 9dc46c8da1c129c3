//! A torrent's [`Disk`] as the engine's storage.

use std::any::TypeId;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use librqbit::storage::filesystem::FilesystemStorageFactory;
use librqbit::storage::{BoxStorageFactory, StorageFactory, StorageFactoryExt, TorrentStorage};
use librqbit::{ManagedTorrentShared, TorrentMetadata};
use librqbit_core::lengths::ValidPieceIndex;
use parking_lot::{Mutex, RwLock};

use super::pace::Pace;
use crate::disk::Disk;
use crate::metainfo::{has_piece, piece_bit};
use crate::store::Both;

#[derive(Clone)]
pub(super) struct Factory {
    disk: Arc<Disk>,
    pieces: Arc<Mutex<Vec<u8>>>,
    throttle: Both<Option<i64>>,
}

/// The engine takes a new one whenever a torrent has loaded, paused or ended.
pub(super) struct Storage {
    factory: Factory,
    /// While it loads, the engine hashes some pieces, and heeds only whether they could be read.
    is_loading: bool,
    /// Held for reading while the disk is in use.
    is_taken: RwLock<bool>,
    pace: Both<Option<Pace>>,
}

impl Factory {
    pub(super) fn new(disk: &Arc<Disk>, pieces: &[u8], throttle: Both<Option<i64>>) -> Self {
        let (disk, pieces) = (Arc::clone(disk), Arc::new(Mutex::new(pieces.into())));
        Self {
            disk,
            pieces,
            throttle,
        }
    }

    fn storage(&self, is_loading: bool) -> Storage {
        let (up, down) = (Pace::new(self.throttle.up), Pace::new(self.throttle.down));
        Storage {
            factory: self.clone(),
            is_loading,
            is_taken: RwLock::new(false),
            pace: Both { up, down },
        }
    }

    /// Any other read is of a piece that has just come, to hash it.
    fn is_upload(&self, index: usize, offset: u64) -> bool {
        let metainfo = &self.disk.metainfo;
        metainfo.file(index).is_some_and(|file| {
            let piece = (file.offset + offset) / u64::from(metainfo.piece_size);
            has_piece(&self.pieces.lock(), piece)
        })
    }
}

impl StorageFactory for Factory {
    type Storage = Storage;

    fn create(&self, _: &ManagedTorrentShared, _: &TorrentMetadata) -> Result<Storage> {
        Ok(self.storage(true))
    }

    /// The engine takes a torrent's pieces only with its own kind of storage.
    fn is_type_id(&self, type_id: TypeId) -> bool {
        FilesystemStorageFactory::default().is_type_id(type_id)
    }

    fn clone_box(&self) -> BoxStorageFactory {
        self.clone().boxed()
    }
}

impl Storage {
    fn with_disk(&self, work: impl FnOnce(&Disk) -> Result<()>) -> Result<()> {
        let is_taken = self.is_taken.read();
        ensure!(!*is_taken, "the torrent has stopped");
        work(&self.factory.disk)
    }
}

impl TorrentStorage for Storage {
    fn pread_exact(&self, index: usize, offset: u64, bytes: &mut [u8]) -> Result<()> {
        if self.is_loading || bytes.is_empty() {
            return Ok(());
        }
        self.with_disk(|disk| disk.read(index, offset, bytes))?;
        if let Some(pace) = &self.pace.up
            && self.factory.is_upload(index, offset)
        {
            pace.wait(bytes.len());
        }
        Ok(())
    }

    fn pwrite_all(&self, index: usize, offset: u64, bytes: &[u8]) -> Result<()> {
        if !bytes.is_empty() {
            self.with_disk(|disk| disk.write(index, offset, bytes))?;
            self.pace.down.iter().for_each(|it| it.wait(bytes.len()));
        }
        Ok(())
    }

    fn on_piece_completed(&self, piece: ValidPieceIndex) -> Result<()> {
        let (byte, bit) = piece_bit(piece.get().into());
        self.factory.pieces.lock()[byte] |= bit;
        Ok(())
    }

    fn take(&self) -> Result<Box<dyn TorrentStorage>> {
        *self.is_taken.write() = true;
        (self.pace.up.iter().chain(&self.pace.down)).for_each(Pace::release);
        Ok(Box::new(self.factory.storage(false)))
    }

    fn init(&mut self, _: &ManagedTorrentShared, _: &TorrentMetadata) -> Result<()> {
        Ok(())
    }

    /// A file gets its length when it is made.
    fn ensure_file_length(&self, _: usize, _: u64) -> Result<()> {
        Ok(())
    }

    fn remove_file(&self, _: usize, _: &Path) -> Result<()> {
        bail!("only the library removes files")
    }

    fn remove_directory_if_empty(&self, _: &Path) -> Result<()> {
        bail!("only the library removes directories")
    }
}
