//! What the daemon does to torrents' files itself. All of it blocks.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::metainfo::{FileInfo, Metainfo};

/// Where `path` leads once links are followed, unless one is broken. It need not exist yet.
pub(crate) fn real(path: &Path) -> Option<PathBuf> {
    let existing = path
        .ancestors()
        .find(|part| part.symlink_metadata().is_ok())?;
    let rest = path.strip_prefix(existing).ok()?;
    Some(existing.canonicalize().ok()?.iter().chain(rest).collect())
}

/// Refuses a place where a link leads one of the torrent's files out of `root`.
pub(crate) fn check_confined(root: &Path, place: &Path, metainfo: &Metainfo) -> Result<()> {
    for file in &metainfo.files {
        let path = place.join(&file.path);
        ensure!(
            real(&path).is_some_and(|real| real.starts_with(root)),
            "{} is outside the download directory",
            path.display()
        );
    }
    Ok(())
}

/// A file that is longer than the torrent's holds someone's own work, which a fetch could overwrite.
pub(crate) fn check_no_longer_file(place: &Path, metainfo: &Metainfo) -> Result<()> {
    for file in &metainfo.files {
        let path = place.join(&file.path);
        let is_longer = path
            .metadata()
            .is_ok_and(|found| found.is_file() && found.len() > file.size);
        ensure!(
            !is_longer,
            "{} exists, and is longer than the torrent's file",
            path.display()
        );
    }
    Ok(())
}

/// Refuses a move that would replace something.
pub(crate) fn check_vacant(from: &Path, to: &Path, metainfo: &Metainfo) -> Result<()> {
    for file in present(from, metainfo) {
        let target = to.join(&file.path);
        ensure!(
            target.symlink_metadata().is_err(),
            "{} exists already",
            target.display()
        );
    }
    Ok(())
}

/// Moves those of the torrent's files that are still at `from`, and nothing else.
pub(crate) fn relocate(from: &Path, to: &Path, metainfo: &Metainfo) -> Result<()> {
    check_vacant(from, to, metainfo)?;
    for file in present(from, metainfo) {
        let target = to.join(&file.path);
        let moved = fs::create_dir_all(target.parent().unwrap_or(to))
            .and_then(|()| fs::rename(from.join(&file.path), &target));
        moved.with_context(|| format!("cannot move the data to {}", target.display()))?;
    }
    metainfo.files.iter().for_each(|file| prune(from, file));
    Ok(())
}

/// Deletes files, and those of their directories that hold nothing else.
pub(crate) fn delete<'a>(place: &Path, files: impl Iterator<Item = &'a FileInfo>) -> Result<()> {
    let mut outcome = Ok(());
    for file in files {
        let path = place.join(&file.path);
        if let Err(error) = fs::remove_file(&path)
            && error.kind() != ErrorKind::NotFound
        {
            outcome = Err(error).context(format!("cannot delete {}", path.display()));
        }
        prune(place, file);
    }
    outcome
}

/// A number that changes when one of the torrent's files is replaced, but not when it is written to.
pub(crate) fn identity(place: &Path, metainfo: &Metainfo) -> u64 {
    let mut hasher = DefaultHasher::new();
    for file in &metainfo.files {
        if let Ok(found) = place.join(&file.path).metadata() {
            #[cfg(unix)]
            std::os::unix::fs::MetadataExt::ino(&found).hash(&mut hasher);
            found.created().ok().hash(&mut hasher);
        }
    }
    hasher.finish()
}

fn present<'a>(place: &'a Path, metainfo: &'a Metainfo) -> impl Iterator<Item = &'a FileInfo> {
    let files = metainfo.files.iter();
    files.filter(|file| place.join(&file.path).is_file())
}

/// Removes the empty directories between a file and `place`.
fn prune(place: &Path, file: &FileInfo) {
    let path = place.join(&file.path);
    for directory in path.ancestors().skip(1) {
        if directory == place || fs::remove_dir(directory).is_err() {
            break;
        }
    }
}
