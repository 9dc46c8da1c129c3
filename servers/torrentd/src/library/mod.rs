//! The daemon's torrents. A change is stored first, and then the engine is made to follow it.

mod checking;
mod error;
mod loading;
mod meter;
mod moving;
mod places;
mod roster;
mod saving;
mod schedule;
mod settings;
mod swarm;
mod torrent;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use isogloss_core::storage::Change;
use isogloss_synapse::WriteError;
use tokio::time::Instant;

pub(crate) use error::Outcome;
use error::unknown;
use meter::Meter;
use saving::Syncing;
pub(crate) use settings::Settings;
use torrent::Run;
pub(crate) use torrent::Torrent;

use crate::disk::Handles;
use crate::engine::Engine;
use crate::metainfo::Metainfo;
use crate::store::{DaemonRecord, Saved, Store, TorrentRecord};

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
    handles: Arc<Handles>,
    syncing: Syncing,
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
            handles: Arc::default(),
            syncing: Syncing::default(),
            ticked_at: now,
            saved_at: now,
        };
        for (record, metainfo, known) in torrents {
            let id = record.id();
            let metainfo = metainfo
                .map(|bytes| Metainfo::parse(&bytes, record.naming))
                .transpose();
            let metainfo =
                metainfo.with_context(|| format!("the stored `metainfo {id}` cannot be read"))?;
            let mut torrent = Torrent::new(record, metainfo, &library.download_dir);
            (torrent.saved, torrent.known) = (known.clone(), known);
            library.torrents.insert(id, torrent);
        }
        // Only now is it known which files each shares with others.
        let ids = Vec::from_iter(library.torrents.keys().cloned());
        for id in &ids {
            library.load(id).await;
        }
        let deadline = Instant::now() + START_PATIENCE;
        for id in &ids {
            if library.await_verdict(id, deadline).await {
                library.load(id).await;
            }
        }
        for torrent in library.torrents.values_mut() {
            if let Run::Loaded(running) = &torrent.run {
                running.loaded.ready_within(deadline - Instant::now()).await;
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
        self.follow_checks().await;
        self.schedule().await;
        if self.saved_at.elapsed() >= SAVE_INTERVAL
            && let Err(error) = self.save().await
        {
            tracing::error!("cannot store the torrents' progress: {error:#}");
        }
    }

    pub(crate) async fn stop(&mut self) -> Result<()> {
        self.tick().await;
        self.engine.stop().await;
        self.save_all().await
    }

    pub(crate) fn get(&self, id: &str) -> Outcome<&Torrent> {
        self.torrents.get(id).ok_or_else(|| unknown(id))
    }

    /// Stores a change to a torrent's record, and then makes it. Tells whether it was one.
    async fn edit(&mut self, id: &str, change: impl FnOnce(&mut TorrentRecord)) -> Outcome<bool> {
        let torrent = self.torrents.get_mut(id).ok_or_else(|| unknown(id))?;
        let mut record = torrent.record.clone();
        change(&mut record);
        if record == torrent.record {
            return Ok(false);
        }
        self.store
            .write(vec![record.put()])
            .await
            .map_err(WriteError::from)?;
        let former = std::mem::replace(&mut torrent.record, record);
        if former.path != torrent.record.path || former.moving_from != torrent.record.moving_from {
            torrent.locate(&self.download_dir);
        }
        torrent.touch();
        Ok(true)
    }

    async fn write(&self, changes: Vec<Change>) -> Outcome {
        Ok(self.store.write(changes).await.map_err(WriteError::from)?)
    }
}
