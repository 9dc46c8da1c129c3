//! The files in `history/`. `N.snapshot` holds the logs, and `N.journal` and those with higher
//! numbers what has happened to them since.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use isogloss_core::history::Snapshot;
use isogloss_core::storage::StorageError;

use super::frames::{self, Reader, Unreadable};
use crate::directory::{create_private, open_private, sync_names};

pub(super) const SNAPSHOT: &str = "snapshot";
pub(super) const JOURNAL: &str = "journal";

#[derive(Clone)]
pub(super) struct Files(PathBuf);

impl Files {
    pub(super) fn new(data_directory: &Path) -> Self {
        Self(data_directory.join("history"))
    }

    pub(super) fn create(&self) -> io::Result<()> {
        create_private(&self.0)?;
        self.0.parent().map_or(Ok(()), sync_names)
    }

    pub(super) fn set_aside(&self) -> Result<bool, StorageError> {
        let aside = self.0.with_extension("old");
        let moved = || {
            if !self.0.try_exists()? {
                return Ok(false);
            }
            if aside.try_exists()? {
                fs::remove_dir_all(&aside)?;
            }
            fs::rename(&self.0, &aside)?;
            self.0.parent().map_or(Ok(()), sync_names).map(|()| true)
        };
        moved().map_err(|error| self.failed(error))
    }

    /// The numbers of the files of one kind, ascending.
    pub(super) fn numbers(&self, kind: &str) -> io::Result<Vec<u64>> {
        let listing = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            listing => listing?,
        };
        let mut numbers = Vec::new();
        for file in listing {
            let name = file?.file_name();
            let parts = name.to_str().and_then(|name| name.split_once('.'));
            let number = parts.filter(|(_, found)| *found == kind);
            numbers.extend(number.and_then(|(number, _)| number.parse::<u64>().ok()));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub(super) fn read(&self, number: u64, kind: &str) -> Result<Reader, StorageError> {
        let reader = File::open(self.path(number, kind)).and_then(Reader::new);
        reader.map_err(|error| self.unreadable(number, kind, error.into()))
    }

    pub(super) fn open_journal(&self, number: u64) -> io::Result<File> {
        let file = open_private(&self.path(number, JOURNAL))?;
        sync_names(&self.0).map(|()| file)
    }

    /// Writes a snapshot, removes the files that it replaces, and gives its size.
    pub(super) fn write_snapshot(&self, number: u64, snapshot: Snapshot) -> io::Result<u64> {
        let draft = self.0.join("unfinished");
        let write = || {
            let (mut file, mut out) = (open_private(&draft)?, Vec::new());
            file.set_len(0)?;
            frames::push_header(&mut out);
            for piece in snapshot {
                frames::push_frame(&mut out, [&piece]);
                file.write_all(&out)?;
                out.clear();
            }
            file.sync_all()?;
            fs::rename(&draft, self.path(number, SNAPSHOT))?;
            file.metadata()
        };
        let written = write().inspect_err(|_| drop(fs::remove_file(&draft)))?;
        sync_names(&self.0)?;
        for kind in [SNAPSHOT, JOURNAL] {
            for older in self.numbers(kind)?.into_iter().filter(|it| *it < number) {
                fs::remove_file(self.path(older, kind))?;
            }
        }
        Ok(written.len())
    }

    pub(super) fn failed(&self, error: io::Error) -> StorageError {
        StorageError::failed(format!("cannot use {}: {error}", self.0.display()))
    }

    pub(super) fn unreadable(&self, number: u64, kind: &str, cause: Unreadable) -> StorageError {
        let name = self.path(number, kind).display().to_string();
        match cause {
            Unreadable::Newer(found) => StorageError::NewerFormat {
                name,
                found,
                supported: frames::FORMAT,
            },
            cause => StorageError::failed(format!(
                "cannot read {name}: {cause}; to start with an empty history, remove {}",
                self.0.display()
            )),
        }
    }

    fn path(&self, number: u64, kind: &str) -> PathBuf {
        self.0.join(format!("{number}.{kind}"))
    }
}
