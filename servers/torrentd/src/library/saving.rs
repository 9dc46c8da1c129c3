//! Storing what changes by itself: the transfer totals, and which pieces are on disk.

use std::sync::Arc;

use anyhow::Result;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Library, Run, Torrent};
use crate::disk::Known;

/// Pieces are stored only once their data is safe. That can take long, and holds up no command.
#[derive(Default)]
pub(super) struct Syncing(JoinSet<Vec<(String, Known)>>);

impl Library {
    pub(super) async fn save(&mut self) -> Result<()> {
        self.saved_at = Instant::now();
        let synced = self.syncing.0.try_join_next().transpose()?;
        self.store_progress(synced.unwrap_or_default()).await?;
        if self.syncing.0.is_empty() {
            // The next write would make it useless.
            self.start_sync(|it| it.seen.meter.rate().down == 0 && it.known != it.saved);
        }
        Ok(())
    }

    /// For when the engine has stopped.
    pub(super) async fn save_all(&mut self) -> Result<()> {
        self.store_progress(Vec::new()).await?;
        self.syncing.0.shutdown().await;
        self.start_sync(|_| true);
        let synced = self.syncing.0.join_next().await.transpose()?;
        self.store_progress(synced.unwrap_or_default()).await
    }

    fn start_sync(&mut self, is_due: impl Fn(&Torrent) -> bool) {
        let mut jobs = Vec::new();
        for (id, torrent) in self.torrents.iter_mut().filter(|(_, it)| is_due(it)) {
            if let Run::Loaded(running) = &torrent.run {
                torrent.known.stamps = running.disk.stamps();
            }
            if let Some(metainfo) = torrent
                .metainfo
                .as_ref()
                .filter(|_| torrent.known != torrent.saved)
            {
                let (id, known, saved) = (id.clone(), torrent.known.clone(), torrent.saved.clone());
                let (place, metainfo) = (torrent.place.clone(), Arc::clone(metainfo));
                // It fails if the files have moved meanwhile, and is then due again.
                jobs.push(move || {
                    known
                        .sync(&saved, &place, &metainfo)
                        .ok()
                        .map(|()| (id, known))
                });
            }
        }
        if !jobs.is_empty() {
            (self.syncing.0).spawn_blocking(|| jobs.into_iter().filter_map(|job| job()).collect());
        }
    }

    async fn store_progress(&mut self, synced: Vec<(String, Known)>) -> Result<()> {
        let unsaved = self.torrents.values().filter(|torrent| torrent.is_unsaved);
        let mut changes: Vec<_> = unsaved.map(|torrent| torrent.record.put()).collect();
        for (id, known) in &synced {
            changes.extend(self.torrents.get(id).map(|it| it.record.put_pieces(known)));
        }
        if changes.is_empty() {
            return Ok(());
        }
        changes.push(self.daemon.put());
        self.store.write(changes).await?;
        (self.torrents.values_mut()).for_each(|torrent| torrent.is_unsaved = false);
        for (id, known) in synced {
            if let Some(torrent) = self.torrents.get_mut(&id) {
                torrent.saved = known;
            }
        }
        Ok(())
    }
}
