//! What the daemon does to torrents' files itself. All of it blocks.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::metainfo::Metainfo;

/// Refuses a place where a link leads one of the torrent's files out of `root`.
pub(crate) fn check_confined(root: &Path, place: &Path, metainfo: &Metainfo) -> Result<()> {
    for file in &metainfo.files {
        let path = place.join(&file.path);
        let existing = path
            .ancestors()
            .find(|part| part.symlink_metadata().is_ok());
        let real = existing.and_then(|part| part.canonicalize().ok());
        ensure!(
            real.is_some_and(|real| real.starts_with(root)),
            "{} is outside the download directory",
            path.display()
        );
    }
    Ok(())
}

/// The engine sets each file to its length in the torrent, which would cut a longer one short.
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

/// Moves the torrent's file or directory in one step. Doing it again does nothing.
pub(crate) fn relocate(from: &Path, to: &Path, metainfo: &Metainfo) -> Result<()> {
    let (source, target) = (from.join(&metainfo.name), to.join(&metainfo.name));
    if source.exists() {
        ensure!(!target.exists(), "{} exists already", target.display());
        let moved = fs::create_dir_all(to).and_then(|()| fs::rename(source, &target));
        moved.with_context(|| format!("cannot move the data to {}", target.display()))?;
    }
    Ok(())
}

/// Deletes the torrent's files, and those of its directories that hold nothing else.
pub(crate) fn delete(place: &Path, metainfo: &Metainfo) -> Result<()> {
    let mut outcome = Ok(());
    for file in &metainfo.files {
        let path = place.join(&file.path);
        if let Err(error) = fs::remove_file(&path)
            && error.kind() != ErrorKind::NotFound
        {
            outcome = Err(error).context(format!("cannot delete {}", path.display()));
        }
        for directory in path
            .ancestors()
            .skip(1)
            .take_while(|directory| *directory != place)
        {
            if fs::remove_dir(directory).is_err() {
                break;
            }
        }
    }
    outcome
}
