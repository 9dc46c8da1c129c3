//! The directory that clients' paths cannot leave.

use std::io::{self, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use isogloss_core::http::Body;

use super::blocking;
use crate::CommandError;
use crate::wire::{ErrorKind, File, Torrent};

#[derive(Debug)]
pub(crate) struct DownloadDir {
    /// Absolute, and free of links.
    root: PathBuf,
}

impl DownloadDir {
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        let root = std::fs::create_dir_all(path).and_then(|()| path.canonicalize());
        let named = |error| io::Error::other(format!("{}: {error}", path.display()));
        root.map(|root| Self { root }).map_err(named)
    }

    /// Where `path` leads, once links are followed. It need not exist yet. This blocks.
    pub(super) fn resolve(&self, path: &Path) -> Result<PathBuf, CommandError> {
        let joined = self.root.join(path);
        let resolve = || {
            let existing = joined
                .ancestors()
                .find(|part| part.symlink_metadata().is_ok())?;
            let mut resolved = existing.canonicalize().ok()?;
            for part in joined.strip_prefix(existing).ok()?.components() {
                let Component::Normal(name) = part else {
                    return None;
                };
                resolved.push(name);
            }
            resolved.starts_with(&self.root).then_some(resolved)
        };
        let outside = || format!("{} is outside the download directory", path.display());
        resolve().ok_or_else(|| CommandError::invalid(outside()))
    }

    pub(crate) async fn open(
        self: &Arc<Self>,
        torrent: &Torrent,
        file: &File,
        start: u64,
    ) -> Result<Body, CommandError> {
        // The holes of an unfinished file would read as zeros, and pass for its content.
        if file.progress < 1.0 && file.size > 0 {
            return Err(CommandError::invalid("the file is not complete yet"));
        }
        let (dir, path) = (Arc::clone(self), Path::new(&torrent.path).join(&file.path));
        let size = file.size;
        let opened = blocking(move || {
            let denied = |error: CommandError| CommandError::denied(error.to_string());
            let path = dir.resolve(&path).map_err(denied)?;
            if !path
                .metadata()
                .is_ok_and(|found| found.is_file() && found.len() >= size)
            {
                let reason = "the file is missing from the disk, or cut short";
                return Err(CommandError::new(ErrorKind::UnknownResource, reason));
            }
            let open = || {
                let mut file = std::fs::File::open(path)?;
                file.seek(SeekFrom::Start(start)).map(|_| file)
            };
            open().map_err(|error| CommandError::internal(format!("cannot read the file: {error}")))
        });
        Ok(Body::from_reader(tokio::fs::File::from_std(opened.await?)))
    }
}
