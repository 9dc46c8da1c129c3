//! A torrent's files. Each is opened when it is needed, and made at its first write. All of it blocks.

mod check;
pub(crate) mod files;
mod handles;
mod known;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

pub(crate) use check::{Check, Checking, Verdict};
pub(crate) use handles::Handles;
use handles::Key;
pub(crate) use known::{Known, survey};
use known::{Stamp, Stamps};

use crate::metainfo::{FileInfo, Metainfo};

pub(crate) struct Disk {
    id: u64,
    root: PathBuf,
    place: PathBuf,
    pub(crate) metainfo: Arc<Metainfo>,
    handles: Arc<Handles>,
    /// As the files were found, or as our last write left them.
    stamps: Mutex<Stamps>,
    /// The files that are never changed, by index, each with the reason.
    read_only: Mutex<BTreeMap<usize, &'static str>>,
}

impl Disk {
    /// For the files at `place`, which no link may lead out of `root`.
    pub(crate) fn open(
        root: &Path,
        place: &Path,
        metainfo: &Arc<Metainfo>,
        handles: &Arc<Handles>,
    ) -> Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        files::check_confined(root, place, metainfo)?;
        Ok(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            root: root.into(),
            place: place.into(),
            metainfo: Arc::clone(metainfo),
            handles: Arc::clone(handles),
            stamps: Mutex::new(survey(place, metainfo)?),
            read_only: Mutex::default(),
        })
    }

    pub(crate) fn protect(&self, indexes: impl IntoIterator<Item = usize>, reason: &'static str) {
        (self.read_only.lock()).extend(indexes.into_iter().map(|index| (index, reason)));
    }

    pub(crate) fn stamps(&self) -> Stamps {
        self.stamps.lock().clone()
    }

    /// Whether someone else has written, replaced, made or removed a file.
    pub(crate) fn has_changed(&self) -> bool {
        let stamps = self.stamps.lock();
        !survey(&self.place, &self.metainfo).is_ok_and(|now| now == *stamps)
    }

    /// Whether someone else has written to a file between two of our writes.
    pub(crate) fn has_doubts(&self) -> bool {
        self.stamps.lock().values().any(Stamp::is_doubtful)
    }

    pub(crate) fn read(&self, index: usize, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let file = self.metainfo.file(index).context("no such file")?;
        let read = self.with_file(file, false, offset, |it| Ok(it.read_exact(bytes)?));
        read.with_context(|| format!("cannot read {}", file.path))
    }

    /// A missing piece may reach into a read-only file, which is fine if that has the same bytes.
    pub(crate) fn write(&self, index: usize, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = self.metainfo.file(index).context("no such file")?;
        let reason = self.read_only.lock().get(&index).copied();
        if let Some(reason) = reason {
            let mut present = vec![0; bytes.len()];
            let is_same = self.read(index, offset, &mut present).is_ok() && present == bytes;
            ensure!(is_same, "{} {reason}", file.path);
            return Ok(());
        }
        let written = self.with_file(file, true, offset, |it| {
            let mut stamps = self.stamps.lock();
            let is_as_left = stamps.get(&index) == Some(&Stamp::of(&it.metadata()?));
            it.write_all(bytes)?;
            let stamp = Stamp::of(&it.metadata()?);
            // Our write must not hide someone else's.
            stamps.insert(index, if is_as_left { stamp } else { stamp.doubtful() });
            Ok(())
        });
        written.with_context(|| format!("cannot write {}", file.path))
    }

    /// No piece is ever written to an empty file.
    pub(crate) fn make_empty_files(&self, is_wanted: impl Fn(&FileInfo) -> bool) -> Result<()> {
        for file in &self.metainfo.files {
            if file.size == 0 && is_wanted(file) && !self.stamps.lock().contains_key(&file.index) {
                (self.open_file(file, true))
                    .with_context(|| format!("cannot make {}", file.path))?;
            }
        }
        Ok(())
    }

    fn with_file(
        &self,
        file: &FileInfo,
        is_writable: bool,
        offset: u64,
        work: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<()> {
        let (disk, index) = (self.id, file.index);
        let key = Key {
            disk,
            index,
            is_writable,
        };
        let handle = self
            .handles
            .get(key, || self.open_file(file, is_writable))?;
        let mut opened = handle.lock();
        opened.seek(SeekFrom::Start(offset))?;
        work(&mut opened)
    }

    fn open_file(&self, file: &FileInfo, is_writable: bool) -> Result<File> {
        let path = self.place.join(&file.path);
        files::check_inside(&self.root, &path)?;
        let mut stamps = self.stamps.lock();
        if is_writable && !stamps.contains_key(&file.index) {
            fs::create_dir_all(path.parent().unwrap_or(&self.place))?;
            let made = File::create_new(&path)?;
            made.set_len(file.size)?;
            stamps.insert(file.index, Stamp::of(&made.metadata()?));
            return Ok(made);
        }
        let opened = File::options().read(true).write(is_writable).open(&path)?;
        let found = Stamp::of(&opened.metadata()?);
        let is_same = (stamps.get(&file.index)).is_some_and(|it| it.is_of_same_file(&found));
        ensure!(is_same, "another file has taken its place");
        Ok(opened)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.handles.close(self.id);
    }
}
