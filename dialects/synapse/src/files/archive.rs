//! Uploaded tarballs.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use tar::EntryType;

use super::{DownloadDir, blocking, check_path};
use crate::CommandError;

const MAX_ENTRIES: usize = 100_000;
/// The `tar` crate reads an entry's extended headers into memory, however long they claim to be.
const MAX_HEADER_BYTES: u64 = 64 * 1024;

/// An uploaded tarball, whole and of the size that was announced. It holds only plain files and
/// directories, under relative names with no `..`.
#[derive(Debug)]
pub struct Archive {
    file: File,
    size: u64,
}

/// A file that gives only so many bytes.
struct Rationed<'a> {
    file: &'a File,
    left: &'a Cell<u64>,
}

impl Archive {
    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The tarball, at its start. The file has no name, and is gone once it is closed.
    pub fn into_file(self) -> File {
        self.file
    }

    pub(crate) async fn check(file: File, size: u64) -> Result<Self, CommandError> {
        let archive = Self { file, size };
        blocking(move || archive.visit(|_, _| Ok(())).map(|()| archive)).await
    }

    pub(crate) async fn unpack(
        self,
        dir: Arc<DownloadDir>,
        path: &str,
    ) -> Result<(), CommandError> {
        let base = PathBuf::from(path);
        let place = move |name: &Path| dir.resolve(&base.join(name)).map_err(io::Error::other);
        blocking(move || {
            // A link on the disk may lead outside. That is found before anything is written.
            self.visit(|name, _| place(name).map(drop))?;
            self.visit(|name, content| match content {
                Some(content) => write_file(&place(name)?, content),
                None => fs::create_dir_all(place(name)?),
            })
        })
        .await
    }

    /// Checks each entry, and hands over its name with a file's content, or `None` for a directory.
    fn visit(
        &self,
        mut take: impl FnMut(&Path, Option<&mut dyn Read>) -> io::Result<()>,
    ) -> Result<(), CommandError> {
        let (mut file, left) = (&self.file, &Cell::new(MAX_HEADER_BYTES));
        let mut visit = || {
            file.rewind()?;
            let mut count = 0;
            for entry in tar::Archive::new(Rationed { file, left }).entries_with_seek()? {
                let mut entry = entry?;
                count += 1;
                if count > MAX_ENTRIES {
                    return refuse(format!("it has more than {MAX_ENTRIES} entries"));
                }
                if entry.raw_file_position().saturating_add(entry.size()) > self.size {
                    return refuse("it is cut short");
                }
                check_extensions(&mut entry)?;
                let name = entry.path()?.into_owned();
                left.set(entry.size());
                match entry.header().entry_type() {
                    EntryType::XGlobalHeader => {}
                    EntryType::Directory => take(checked(&name)?, None)?,
                    EntryType::Regular if name.file_name().is_some() => {
                        take(checked(&name)?, Some(&mut entry))?;
                    }
                    _ => {
                        return refuse(format!("{} is no plain file or directory", name.display()));
                    }
                }
                left.set(MAX_HEADER_BYTES);
            }
            if count == 0 {
                return refuse("it is empty");
            }
            file.rewind()
        };
        visit().map_err(|error| {
            CommandError::transfer_failed(format!("cannot unpack the tarball: {error}"))
        })
    }
}

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left.get() == 0 {
            return refuse(format!(
                "an entry's headers are longer than {MAX_HEADER_BYTES} bytes"
            ));
        }
        let read = self.file.take(self.left.get()).read(buffer)?;
        self.left.set(self.left.get() - read as u64);
        Ok(read)
    }
}

impl Seek for Rationed<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}

fn checked(name: &Path) -> io::Result<&Path> {
    let text = name.to_string_lossy();
    check_path(&text).or_else(refuse)?;
    let is_plain = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    if text.starts_with('\\') || !name.components().all(is_plain) {
        return refuse(format!("{text} is an absolute name"));
    }
    Ok(name)
}

/// Refuses headers that we ignore, but by which a backend's own `tar` would rename or resize entries.
fn check_extensions(entry: &mut tar::Entry<'_, Rationed<'_>>) -> io::Result<()> {
    let is_global = entry.header().entry_type() == EntryType::XGlobalHeader;
    for extension in entry.pax_extensions()?.into_iter().flatten() {
        // Extended attributes may hold line breaks, which the `tar` crate reports as malformed.
        let Ok(extension) = extension else { continue };
        let key = extension.key_bytes();
        if key.starts_with(b"GNU.sparse") || (is_global && matches!(key, b"path" | b"size")) {
            return refuse("it has sparse files or global names");
        }
    }
    Ok(())
}

fn write_file(path: &Path, content: &mut dyn Read) -> io::Result<()> {
    path.parent().map(fs::create_dir_all).transpose()?;
    // Replaced and not overwritten, in case it is a hard link to a file elsewhere.
    if path.is_file() {
        fs::remove_file(path)?;
    }
    let mut file = File::create_new(path)?;
    io::copy(content, &mut file)?;
    file.sync_all()
}

fn refuse<T>(reason: impl Into<String>) -> io::Result<T> {
    Err(io::Error::other(reason.into()))
}
