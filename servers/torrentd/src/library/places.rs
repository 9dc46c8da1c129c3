//! Where torrents' files are, and whose they are.
//!
//! A file belongs to the torrent that had it first. Another may be imported over it, to seed the
//! same data under a second hash, but only borrows it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use isogloss_synapse::CommandError;
use tokio::task::block_in_place;

use super::error::Outcome;
use super::{Library, Torrent};
use crate::disk::{self, files};
use crate::metainfo::{FileInfo, Metainfo, Naming};
use crate::store::TorrentRecord;

/// Files that other torrents have too, by index, each with one of those torrents.
type Shared<'a> = BTreeMap<usize, (&'a FileInfo, &'a Torrent)>;

impl Library {
    /// A client's path, which the dialect has made absolute, as it is stored.
    pub(super) fn relative(&self, path: &str) -> Outcome<PathBuf> {
        let inside = Path::new(path).strip_prefix(&self.download_dir);
        let outside =
            |_| CommandError::invalid(format!("{path} is outside the download directory"));
        inside.map(PathBuf::from).map_err(outside)
    }

    /// Reads a new torrent's file, and notes in its record what is there already.
    pub(super) fn settle_in(
        &self,
        record: &mut TorrentRecord,
        bytes: &[u8],
        mut metainfo: Metainfo,
        may_borrow: bool,
    ) -> Result<Metainfo> {
        let place = absolute(&self.download_dir, &record.path);
        let is_there = |file: &FileInfo| place.join(&file.path).symlink_metadata().is_ok();
        block_in_place(|| {
            // An earlier release may have put the files there, under its names for them.
            let earlier = Metainfo::parse(bytes, Naming::Guessed)?;
            let mut pairs = earlier.files.iter().zip(&metainfo.files);
            if pairs.any(|(old, new)| old.path != new.path && is_there(old) && !is_there(new)) {
                (record.naming, metainfo) = (Naming::Guessed, earlier);
            }
            let there = metainfo.files.iter().filter(|file| is_there(file));
            record.foreign = there.map(|file| file.index).collect();
            anyhow::Ok(())
        })?;
        record.borrowed = self.admit(&record.path, &metainfo, may_borrow)?;
        Ok(metainfo)
    }

    /// Checks that a torrent may have its files at `path`, and gives those that it would borrow.
    pub(super) fn admit(
        &self,
        path: &Path,
        metainfo: &Metainfo,
        may_borrow: bool,
    ) -> Result<BTreeSet<usize>> {
        let place = absolute(&self.download_dir, path);
        block_in_place(|| {
            files::check_confined(&self.download_dir, &place, metainfo)?;
            let shared = self.shared(&place, metainfo);
            for (file, owner) in shared.values() {
                let path = place.join(&file.path);
                ensure!(
                    may_borrow && path.metadata().is_ok_and(|found| found.len() == file.size),
                    "{} belongs to the torrent {}; choose another path, or import a torrent that has the same file",
                    path.display(),
                    owner.record.id()
                );
            }
            disk::survey(&place, metainfo)?;
            Ok(shared.into_keys().collect())
        })
    }

    /// The indexes of the files that a torrent has borrowed and another still has.
    pub(super) fn still_borrowed(&self, id: &str) -> Vec<usize> {
        let borrower = self
            .torrents
            .get(id)
            .filter(|torrent| !torrent.record.borrowed.is_empty());
        let Some(Torrent {
            record,
            place,
            metainfo: Some(metainfo),
            ..
        }) = borrower
        else {
            return Vec::new();
        };
        let shared = self.shared(place, metainfo).into_keys();
        shared
            .filter(|index| record.borrowed.contains(index))
            .collect()
    }

    /// Deletes those of a torrent's own files that no other has.
    pub(super) fn delete_data(&self, torrent: &Torrent) -> Result<()> {
        let (place, Some(metainfo)) = (&torrent.place, &torrent.metainfo) else {
            return Ok(());
        };
        let shared = self.shared(place, metainfo);
        let own = torrent.own_files().into_iter();
        let own = own.filter(|file| !shared.contains_key(&file.index));
        block_in_place(|| {
            files::check_confined(&self.download_dir, place, metainfo)?;
            files::delete(place, own)
        })
    }

    pub(super) fn shared<'a>(&'a self, place: &Path, metainfo: &'a Metainfo) -> Shared<'a> {
        let files: BTreeMap<_, _> = block_in_place(|| claims(place, metainfo).collect());
        let paths: BTreeSet<_> = files.keys().cloned().collect();
        let mut shared = Shared::new();
        for other in self.torrents.values() {
            if other.record.info_hash != metainfo.info_hash {
                let common = other.claims.intersection(&paths).map(|path| files[path]);
                shared.extend(common.map(|file| (file.index, (file, other))));
            }
        }
        shared
    }
}

impl Torrent {
    /// Brings `place` and `claims` up to date. During a move, it has its files at both ends.
    pub(super) fn locate(&mut self, root: &Path) {
        self.place = absolute(root, &self.record.path);
        self.claims.clear();
        let Some(metainfo) = &self.metainfo else {
            return;
        };
        for path in self.record.moving_from.iter().chain([&self.record.path]) {
            let place = absolute(root, path);
            block_in_place(|| {
                self.claims
                    .extend(claims(&place, metainfo).map(|(path, _)| path))
            });
        }
    }
}

/// Not `join`, which would end in a slash if `path` is empty.
pub(super) fn absolute(root: &Path, path: &Path) -> PathBuf {
    root.iter().chain(path).collect()
}

fn claims<'a>(
    place: &Path,
    metainfo: &'a Metainfo,
) -> impl Iterator<Item = (PathBuf, &'a FileInfo)> {
    metainfo.files.iter().map(move |file| {
        let path = place.join(&file.path);
        (files::real(&path).unwrap_or(path), file)
    })
}
