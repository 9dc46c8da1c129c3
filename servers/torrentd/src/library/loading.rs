//! Giving torrents to the engine, and taking them from it.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use isogloss_synapse::CommandError;
use tokio::task::block_in_place;

use super::error::Outcome;
use super::{Library, Run};
use crate::files;

impl Library {
    pub(crate) async fn validate(&mut self, id: &str) -> Outcome {
        if self.get(id)?.metainfo.is_none() {
            return Err(CommandError::invalid(
                "a magnet has nothing to validate yet",
            ));
        }
        self.recheck(id).await;
        Ok(())
    }

    /// The [identity](files::identity) of each torrent's files.
    pub(crate) fn identities(&self) -> BTreeMap<String, u64> {
        let identities = self.torrents.iter().filter_map(|(id, torrent)| {
            let identity = files::identity(&torrent.place, torrent.metainfo.as_ref()?);
            Some((id.clone(), identity))
        });
        block_in_place(|| identities.collect())
    }

    /// The engine would go on with the files that it has open, though they have lost their names.
    pub(crate) async fn recheck_replaced(&mut self, before: &BTreeMap<String, u64>) {
        for (id, identity) in self.identities() {
            if before.get(&id) != Some(&identity) {
                self.recheck(&id).await;
            }
        }
    }

    /// Makes the engine follow `paused` and `skipped`, with no reload where it can.
    pub(super) async fn adjust(&mut self, id: &str) {
        let Some(torrent) = self.torrents.get_mut(id) else {
            return;
        };
        torrent.observe(&self.engine, None);
        if let (Run::Loaded(loaded), Some(metainfo)) = (&torrent.run, &torrent.metainfo)
            && self.engine.adjust(loaded, &torrent.record, metainfo).await
        {
            if torrent.record.paused {
                torrent.disconnect();
            }
            torrent.observe(&self.engine, None);
        } else {
            self.reload(id).await;
        }
    }

    /// Gives the engine a torrent as its record has it. A failure becomes the torrent's error.
    pub(super) async fn load(&mut self, id: &str, pieces: Option<Vec<u8>>, found: &[SocketAddr]) {
        let moved = self.finish_move(id).await;
        let read_only = self.still_borrowed(id);
        let Some(torrent) = self.torrents.get_mut(id) else {
            return;
        };
        torrent.touch();
        torrent.seen.error = None;
        torrent.run = Run::Idle;
        let (record, Some(metainfo)) = (&torrent.record, &torrent.metainfo) else {
            if !torrent.record.paused {
                torrent.run = Run::Resolving(self.engine.resolve(&torrent.record));
            }
            return;
        };
        torrent.seen.is_checking |= pieces.is_none();
        let loaded = async {
            moved?;
            let place = &torrent.place;
            block_in_place(|| {
                files::check_confined(&self.download_dir, place, metainfo)?;
                files::check_no_longer_file(place, metainfo)
            })?;
            self.engine
                .load(record, metainfo, place, read_only, pieces, found)
                .await
        };
        match loaded.await {
            Ok(loaded) => torrent.run = Run::Loaded(loaded),
            Err(error) => torrent.fail(format!("{error:#}")),
        }
    }

    /// Takes a torrent from the engine, and gives the pieces that it had, if they were known.
    pub(super) async fn unload(&mut self, id: &str) -> Option<Vec<u8>> {
        let torrent = self.torrents.get_mut(id)?;
        torrent.observe(&self.engine, None);
        torrent.disconnect();
        match std::mem::take(&mut torrent.run) {
            Run::Loaded(loaded) => self.engine.unload(loaded).await,
            Run::Idle | Run::Resolving(_) => None,
        }
    }

    pub(super) async fn reload(&mut self, id: &str) {
        let pieces = self.unload(id).await;
        self.load(id, pieces, &[]).await;
    }

    async fn recheck(&mut self, id: &str) {
        self.unload(id).await;
        self.load(id, None, &[]).await;
    }
}
