//! The daemon's torrents. A change is stored first, and then the engine is made to follow it.

mod commands;
mod meter;
mod torrent;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use isogloss_core::Bytes;
use tokio::task::block_in_place;
use tokio::time::Instant;

pub(crate) use commands::Settings;
use meter::Meter;
use torrent::Run;
pub(crate) use torrent::Torrent;

use crate::engine::Engine;
use crate::files;
use crate::metainfo::Metainfo;
use crate::store::{DaemonRecord, Saved, Store};

/// How much of the transfer totals a crash can lose.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// How long the start waits for checks, so that clients find small torrents as they left them.
const START_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) type SharedLibrary = Arc<tokio::sync::Mutex<Library>>;

pub(crate) struct Library {
    pub(crate) engine: Engine,
    pub(crate) daemon: DaemonRecord,
    pub(crate) download_dir: PathBuf,
    /// By [id](crate::store::TorrentRecord::id).
    pub(crate) torrents: BTreeMap<String, Torrent>,
    pub(crate) meter: Meter,
    store: Store,
    ticked_at: Instant,
    saved_at: Instant,
}

impl Library {
    pub(crate) async fn open(
        mut engine: Engine,
        store: Store,
        saved: Saved,
        download_dir: PathBuf,
    ) -> Result<Self> {
        let Saved { daemon, torrents } = saved;
        store.write(vec![daemon.put()]).await?;
        engine.set_throttle(daemon.throttle);
        let (now, meter) = (Instant::now(), Meter::default());
        let mut library = Self {
            engine,
            daemon,
            download_dir,
            torrents: BTreeMap::new(),
            meter,
            store,
            ticked_at: now,
            saved_at: now,
        };
        for (record, metainfo) in torrents {
            let id = record.id();
            let metainfo = metainfo.map(|bytes| Metainfo::parse(&bytes)).transpose();
            let metainfo =
                metainfo.with_context(|| format!("the stored `metainfo {id}` cannot be read"))?;
            library
                .torrents
                .insert(id.clone(), Torrent::new(record, metainfo));
            library.load(&id, None, &[]).await;
        }
        let deadline = Instant::now() + START_PATIENCE;
        for torrent in library.torrents.values_mut() {
            if let Run::Loaded(loaded) = &torrent.run {
                loaded.checked_within(deadline - Instant::now()).await;
            }
            torrent.changed_at = None;
            torrent.observe(&library.engine, None);
            torrent.touch();
        }
        Ok(library)
    }

    /// Takes in what the engine has done since the last tick.
    pub(crate) async fn tick(&mut self) {
        let elapsed = std::mem::replace(&mut self.ticked_at, Instant::now()).elapsed();
        self.meter
            .read(self.engine.transferred(), &mut self.daemon.transferred);
        self.meter.tick(elapsed);
        let mut resolved = Vec::new();
        for (id, torrent) in &mut self.torrents {
            torrent.observe(&self.engine, Some(elapsed));
            if let Run::Resolving(search) = &mut torrent.run {
                resolved.extend(search.take().map(|found| (id.clone(), found)));
            }
        }
        for (id, found) in resolved {
            if let Err(error) = self.adopt_metainfo(&id, found).await
                && let Some(torrent) = self.torrents.get_mut(&id)
            {
                torrent.fail(format!("{error:#}"));
                torrent.touch();
            }
        }
        if self.saved_at.elapsed() >= SAVE_INTERVAL
            && let Err(error) = self.save_figures().await
        {
            tracing::error!("cannot store the transfer totals: {error:#}");
        }
    }

    pub(crate) async fn stop(&mut self) -> Result<()> {
        self.tick().await;
        let saved = self.save_figures().await;
        self.engine.stop().await;
        saved
    }

    async fn save_figures(&mut self) -> Result<()> {
        self.saved_at = Instant::now();
        let unsaved = self.torrents.values().filter(|torrent| torrent.is_unsaved);
        let mut changes: Vec<_> = unsaved.map(|torrent| torrent.record.put()).collect();
        if !changes.is_empty() {
            changes.push(self.daemon.put());
            self.store.write(changes).await?;
            self.torrents
                .values_mut()
                .for_each(|torrent| torrent.is_unsaved = false);
        }
        Ok(())
    }

    async fn adopt_metainfo(
        &mut self,
        id: &str,
        found: Result<(Bytes, Vec<SocketAddr>)>,
    ) -> Result<()> {
        let (bytes, peers) = found?;
        let metainfo = Metainfo::parse(&bytes).context("the magnet's torrent is invalid")?;
        let torrent = self.torrents.get_mut(id).context("the torrent is gone")?;
        block_in_place(|| files::check_no_longer_file(&torrent.record.path, &metainfo))?;
        self.store
            .write(vec![torrent.record.put_metainfo(bytes)])
            .await?;
        torrent.metainfo = Some(metainfo);
        self.load(id, None, &peers).await;
        Ok(())
    }

    /// Gives the engine a torrent as its record has it. A failure becomes the torrent's error.
    async fn load(&mut self, id: &str, pieces: Option<Vec<u8>>, found: &[SocketAddr]) {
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
            block_in_place(|| {
                files::check_confined(&self.download_dir, &record.path, metainfo)?;
                record
                    .moving_from
                    .iter()
                    .try_for_each(|from| files::relocate(from, &record.path, metainfo))
            })?;
            self.engine.load(record, metainfo, pieces, found).await
        };
        match loaded.await {
            Ok(loaded) => {
                torrent.run = Run::Loaded(loaded);
                torrent.is_unsaved |= torrent.record.moving_from.take().is_some();
            }
            Err(error) => torrent.fail(format!("{error:#}")),
        }
    }

    /// Takes a torrent from the engine, and gives the pieces that it had, if they were known.
    async fn unload(&mut self, id: &str) -> Option<Vec<u8>> {
        let torrent = self.torrents.get_mut(id)?;
        torrent.observe(&self.engine, None);
        torrent.disconnect();
        match std::mem::take(&mut torrent.run) {
            Run::Loaded(loaded) => self.engine.unload(loaded).await,
            Run::Idle | Run::Resolving(_) => None,
        }
    }

    async fn reload(&mut self, id: &str) {
        let pieces = self.unload(id).await;
        self.load(id, pieces, &[]).await;
    }
}
