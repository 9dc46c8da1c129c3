//! The files of a data directory: its format, its lock and its database.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use redb::backends::InMemoryBackend;
use redb::{Database, StorageBackend};
use tempfile::NamedTempFile;

use crate::OpenError;

const FORMAT: u32 = 1;

/// The version has a file of its own, because opening the database already writes to it.
const FORMAT_FILE: &str = "format";

const DATABASE_FILE: &str = "state.redb";

/// Owners hold their tables in memory, so pages are read only to be written.
const CACHE_BYTES: usize = 8 << 20;

/// A directory that no other process has.
pub(crate) struct Directory {
    path: PathBuf,
    _lock: File,
}

impl Directory {
    pub(crate) fn claim(path: &Path) -> Result<Self, OpenError> {
        let found = known_version(path)?;
        create_private(path).map_err(at(path))?;

        let lock = open_private(&path.join("lock")).map_err(at(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse(path.into()),
            TryLockError::Error(error) => at(path)(error),
        })?;
        if found.is_none() {
            let format = path.join(FORMAT_FILE);
            write_version(path, &format).map_err(at(&format))?;
        }
        Ok(Self {
            path: path.into(),
            _lock: lock,
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn open_database(&self) -> Result<Database, OpenError> {
        let path = self.path.join(DATABASE_FILE);
        let open = || {
            open_private(&path)?;
            let database = Database::builder()
                .set_cache_size(CACHE_BYTES)
                .create(&path);
            let database = database.map_err(|error| match error.into() {
                redb::Error::Io(error) => error,
                other => io::Error::other(other),
            })?;
            sync_names(&self.path)?;
            Ok(database)
        };
        open().map_err(at(&path))
    }

    /// A copy of the database in memory, for reading when the disk is full: opening the file
    /// writes to it, and after a crash so does the repair.
    pub(crate) fn copy_database(&self) -> Result<Database, redb::Error> {
        let bytes = match fs::read(self.path.join(DATABASE_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        let memory = InMemoryBackend::new();
        let copied = (memory.set_len(bytes.len() as u64)).and_then(|()| memory.write(0, &bytes));
        copied.map_err(io::Error::from)?;
        drop(bytes);
        let mut builder = Database::builder();
        Ok(builder
            .set_cache_size(CACHE_BYTES)
            .create_with_backend(memory)?)
    }
}

pub(crate) fn at(path: &Path) -> impl FnOnce(io::Error) -> OpenError {
    |cause| OpenError::Io {
        path: path.into(),
        cause,
    }
}

/// The directory's version, if it has one yet. A newer one is an error.
pub(crate) fn known_version(directory: &Path) -> Result<Option<u32>, OpenError> {
    let format = directory.join(FORMAT_FILE);
    match read_version(&format).map_err(at(&format))? {
        Some(found) if found > FORMAT => Err(OpenError::NewerFormat {
            path: directory.into(),
            found,
            supported: FORMAT,
        }),
        found => Ok(found),
    }
}

fn read_version(path: &Path) -> io::Result<Option<u32>> {
    let not_a_number = |_| io::Error::other("it does not hold a version number");
    match fs::read_to_string(path) {
        Ok(text) => text.trim().parse().map(Some).map_err(not_a_number),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

fn write_version(directory: &Path, path: &Path) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(directory)?;
    writeln!(file, "{FORMAT}")?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

/// A commit is lost with its file, unless the file's name is on disk too.
pub(crate) fn sync_names(directory: &Path) -> io::Result<()> {
    if cfg!(unix) {
        File::open(directory)?.sync_all()?;
    }
    Ok(())
}

pub(crate) fn create_private(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

pub(crate) fn open_private(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true).truncate(false).open(path)
}
