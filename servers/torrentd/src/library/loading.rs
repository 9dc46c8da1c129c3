//! Giving torrents to the engine, and taking them from it.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::task::block_in_place;

use super::torrent::Running;
use super::{Library, Run, Torrent};
use crate::disk::{Check, Disk, Known};
use crate::engine::Task;

const BORROWED: &str = "belongs to another torrent, and is not what this one needs";
const FOREIGN: &str =
    "was there before, and holds something else; move it away and resume, or choose another path";

impl Library {
    /// Makes the engine follow a torrent's [task](Torrent::task), with no reload where it can.
    pub(super) async fn adjust(&mut self, id: &str) {
        let Some(torrent) = self.torrents.get_mut(id) else {
            return;
        };
        torrent.observe(&self.engine, None);
        let task = torrent.task();
        if let Run::Loaded(running) = &mut torrent.run
            && make_empty_files(&running.disk, &task).is_ok()
            && self.engine.adjust(&running.loaded, &task).await
        {
            running.task = task;
            if running.task.is_paused {
                torrent.disconnect();
            }
            torrent.observe(&self.engine, None);
        } else {
            self.reload(id).await;
        }
    }

    /// Gives the engine a torrent as its record has it, or starts on a check of the files that have
    /// changed, after which this is called again. A failure becomes the torrent's error.
    pub(super) async fn load(&mut self, id: &str) {
        let run = self.start(id).await;
        let Some(torrent) = self.torrents.get_mut(id) else {
            return;
        };
        torrent.touch();
        (torrent.run, torrent.seen.error) = (Run::Idle, None);
        match run {
            Ok(run) => {
                torrent.seen.is_checking |= matches!(run, Run::Checking(_));
                torrent.run = run;
            }
            Err(error) => torrent.fail(format!("{error:#}")),
        }
    }

    pub(super) async fn unload(&mut self, id: &str) {
        let Some(torrent) = self.torrents.get_mut(id) else {
            return;
        };
        torrent.observe(&self.engine, None);
        torrent.disconnect();
        if let Run::Loaded(Running { loaded, disk, .. }) = std::mem::take(&mut torrent.run) {
            if let Some(pieces) = self.engine.unload(loaded).await {
                torrent.set_pieces(pieces);
            }
            torrent.known.stamps = disk.stamps();
        }
    }

    /// A check goes on, since the record is read only after it.
    pub(super) async fn reload(&mut self, id: &str) {
        if !matches!(self.get(id).map(|it| &it.run), Ok(Run::Checking(_))) {
            self.unload(id).await;
            self.load(id).await;
        }
    }

    async fn start(&mut self, id: &str) -> Result<Run> {
        self.finish_move(id).await?;
        let torrent = self.get(id)?;
        let Some(metainfo) = &torrent.metainfo else {
            return Ok(match torrent.record.paused {
                true => Run::Idle,
                false => Run::Resolving(self.engine.resolve(&torrent.record)),
            });
        };
        let open = || Disk::open(&self.download_dir, &torrent.place, metainfo, &self.handles);
        let (disk, nothing) = (Arc::new(block_in_place(open)?), Known::default());
        let trusted = if torrent.is_doubted {
            &nothing
        } else {
            &torrent.known
        };
        match Check::new(Arc::clone(&disk), trusted).start() {
            Ok(verdict) => self.accept(id, verdict).await?,
            Err(checking) => return Ok(Run::Checking(checking)),
        }

        disk.protect(self.get(id)?.record.foreign.iter().copied(), FOREIGN);
        disk.protect(self.still_borrowed(id), BORROWED);
        let torrent = self.torrents.get_mut(id).context("the torrent is gone")?;
        let (task, found) = (torrent.task(), std::mem::take(&mut torrent.found));
        make_empty_files(&disk, &task)?;
        let Torrent { record, known, .. } = torrent;
        known.stamps = disk.stamps();
        let loaded = self
            .engine
            .load(record, &task, &disk, &known.pieces, &found);
        let loaded = loaded.await?;
        Ok(Run::Loaded(Running { loaded, disk, task }))
    }
}

fn make_empty_files(disk: &Disk, task: &Task) -> Result<()> {
    block_in_place(|| {
        disk.make_empty_files(|file| !task.is_paused && task.files.contains(&file.index))
    })
}
