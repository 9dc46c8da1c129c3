//! Confining, moving and deleting torrents' files.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::metainfo::{FileInfo, Metainfo};

/// Where `path` leads once links are followed, unless one is broken. It need not exist yet.
pub(crate) fn real(path: &Path) -> Option<PathBuf> {
    let is_missing = |part: &&Path| part.symlink_metadata().is_err();
    // By halves, since a torrent chooses how deep its paths are.
    let ancestors = Vec::from_iter(path.ancestors());
    let existing = ancestors.get(ancestors.partition_point(is_missing))?;
    let rest = path.strip_prefix(existing).ok()?;
    Some(existing.canonicalize().ok()?.iter().chain(rest).collect())
}

/// Refuses a place where a link leads one of the torrent's files out of `root`.
pub(crate) fn check_confined(root: &Path, place: &Path, metainfo: &Metainfo) -> Result<()> {
    let mut files = metainfo.files.iter();
    files.try_for_each(|file| check_inside(root, &place.join(&file.path)))
}

pub(super) fn check_inside(root: &Path, path: &Path) -> Result<()> {
    ensure!(
        real(path).is_some_and(|real| real.starts_with(root)),
        "{} is outside the download directory",
        path.display()
    );
    Ok(())
}

/// Refuses a move that would replace something.
pub(crate) fn check_vacant(from: &Path, to: &Path, files: &[&FileInfo]) -> Result<()> {
    for file in present(from, files) {
        let target = to.join(&file.path);
        ensure!(
            target.symlink_metadata().is_err(),
            "{} exists already",
            target.display()
        );
    }
    Ok(())
}

/// Moves those of the files that are still at `from`, and nothing else.
pub(crate) fn relocate(from: &Path, to: &Path, files: &[&FileInfo]) -> Result<()> {
    check_vacant(from, to, files)?;
    for file in present(from, files) {
        let target = to.join(&file.path);
        let moved = fs::create_dir_all(target.parent().unwrap_or(to))
            .and_then(|()| fs::rename(from.join(&file.path), &target));
        moved.with_context(|| format!("cannot move the data to {}", target.display()))?;
    }
    files.iter().for_each(|file| prune(from, file));
    Ok(())
}

/// Deletes files, and those of their directories that hold nothing else.
pub(crate) fn delete<'a>(place: &Path, files: impl Iterator<Item = &'a FileInfo>) -> Result<()> {
    let mut outcome = Ok(());
    for file in files {
        let path = place.join(&file.path);
        if let Err(error) = fs::remove_file(&path)
            && !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        {
            outcome = Err(error).context(format!("cannot delete {}", path.display()));
        }
        prune(place, file);
    }
    outcome
}

fn present<'a>(place: &'a Path, files: &'a [&FileInfo]) -> impl Iterator<Item = &'a FileInfo> {
    let files = files.iter().copied();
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
