//! Moving a torrent's data. The move is stored first, so that the next load can finish it.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use tokio::task::block_in_place;

use super::error::{Outcome, invalid};
use super::places::absolute;
use super::{Library, Run, Torrent};
use crate::disk::files;
use crate::store::TorrentRecord;

impl Library {
    /// Moves the data and makes `change`, or does neither. The torrent must then be reloaded.
    pub(super) async fn move_to(
        &mut self,
        id: &str,
        to: PathBuf,
        change: impl FnOnce(&mut TorrentRecord),
    ) -> Outcome {
        self.finish_move(id).await?;
        self.settle(id).await;
        let torrent = self.get(id)?;
        self.check_move(torrent, &to).map_err(invalid)?;
        let former = torrent.record.clone();
        self.edit(id, |record| {
            change(record);
            record.moving_from = Some(std::mem::replace(&mut record.path, to.clone()));
        })
        .await?;
        self.unload(id).await;
        let moved = self.finish_move(id).await;
        if moved.is_err() {
            let moving_from = Some(to);
            self.edit(id, |record| {
                *record = TorrentRecord {
                    moving_from,
                    ..former
                }
            })
            .await?;
            self.reload(id).await;
        }
        moved
    }

    pub(super) async fn finish_move(&mut self, id: &str) -> Outcome {
        let torrent = self.get(id)?;
        let Some(from) = &torrent.record.moving_from else {
            return Ok(());
        };
        if let Some(metainfo) = &torrent.metainfo {
            let (from, to) = (absolute(&self.download_dir, from), &torrent.place);
            block_in_place(|| {
                files::check_confined(&self.download_dir, &from, metainfo)?;
                files::check_confined(&self.download_dir, to, metainfo)?;
                files::relocate(&from, to, &torrent.own_files())
            })
            .map_err(invalid)?;
        }
        self.edit(id, |record| record.moving_from = None)
            .await
            .map(drop)
    }

    fn check_move(&self, torrent: &Torrent, to: &Path) -> Result<()> {
        let (from, Some(metainfo)) = (&torrent.place, &torrent.metainfo) else {
            return Ok(());
        };
        if let Some((file, other)) = self.shared(from, metainfo).into_values().next() {
            bail!(
                "{} cannot be moved while the torrent {} has it too",
                file.path,
                other.record.id()
            );
        }
        let is_in_doubt = torrent.own_files().len() < metainfo.files.len();
        if is_in_doubt && matches!(torrent.run, Run::Checking(_)) {
            bail!("it cannot be moved until the check has shown which files are its own");
        }
        self.admit(to, metainfo, false)?;
        block_in_place(|| {
            files::check_confined(&self.download_dir, from, metainfo)?;
            files::check_vacant(
                from,
                &absolute(&self.download_dir, to),
                &torrent.own_files(),
            )
        })
    }
}
