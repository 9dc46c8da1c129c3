//! Which pieces are on disk, and what the files were like when that was true.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::metainfo::Metainfo;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Known {
    /// A bit for each piece, the first in the top bit.
    #[serde(with = "hex")]
    pub(crate) pieces: Vec<u8>,
    pub(crate) stamps: Stamps,
}

/// Of the files that exist, by index.
pub(crate) type Stamps = BTreeMap<usize, Stamp>;

/// What changes when a file is written or replaced. Times are nanoseconds since 1970.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(super) size: u64,
    modified: u64,
    created: u64,
    inode: u64,
}

impl Stamp {
    pub(super) fn of(found: &Metadata) -> Self {
        let nanos = |time: Option<SystemTime>| {
            let since = time.and_then(|it| it.duration_since(UNIX_EPOCH).ok());
            since.unwrap_or_default().as_nanos() as u64
        };
        #[cfg(unix)]
        let inode = std::os::unix::fs::MetadataExt::ino(found);
        #[cfg(not(unix))]
        let inode = 0;
        Self {
            size: found.len(),
            modified: nanos(found.modified().ok()),
            created: nanos(found.created().ok()),
            inode,
        }
    }

    /// One that no file has, so that this file is checked at the next load.
    pub(super) fn doubtful(self) -> Self {
        Self {
            modified: u64::MAX,
            ..self
        }
    }

    pub(super) fn is_doubtful(&self) -> bool {
        self.modified == u64::MAX
    }

    pub(super) fn is_of_same_file(&self, other: &Self) -> bool {
        (self.inode, self.created) == (other.inode, other.created)
    }
}

impl Known {
    /// Waits until what it vouches for would outlast a power cut. That is so already of `earlier`.
    pub(crate) fn sync(&self, earlier: &Self, place: &Path, metainfo: &Metainfo) -> Result<()> {
        for file in &metainfo.files {
            let stamp = self.stamps.get(&file.index);
            if stamp.is_some() && stamp != earlier.stamps.get(&file.index) {
                // Only Windows needs the right to write for this.
                let mut options = File::options();
                let opened = options.read(true).write(cfg!(windows));
                opened.open(place.join(&file.path))?.sync_data()?;
            }
        }
        Ok(())
    }
}

/// Looks at a torrent's files, and reads none. One that is longer than the torrent's holds
/// someone's own work, and is an error.
pub(crate) fn survey(place: &Path, metainfo: &Metainfo) -> Result<Stamps> {
    let mut stamps = Stamps::new();
    for file in &metainfo.files {
        let path = place.join(&file.path);
        let found = match path.metadata() {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => continue,
            found => found.with_context(|| format!("cannot use {}", path.display()))?,
        };
        ensure!(found.is_file(), "{} is not a file", path.display());
        ensure!(
            found.len() <= file.size,
            "{} exists, and is longer than the torrent's file",
            path.display()
        );
        stamps.insert(file.index, Stamp::of(&found));
    }
    Ok(stamps)
}
