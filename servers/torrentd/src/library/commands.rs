//! What clients can have done. Only Synapse has commands, so the errors are its own.

use std::net::SocketAddr;
use std::path::PathBuf;

use isogloss_core::Bytes;
use isogloss_core::storage::Change;
use isogloss_synapse::wire::ErrorKind;
use isogloss_synapse::{AddOptions, CommandError, WriteError};
use tokio::task::block_in_place;
use url::Url;

use super::{Library, Run, Torrent};
use crate::engine::MIN_TORRENT_THROTTLE;
use crate::files;
use crate::metainfo::{MAX_TRACKERS, MAX_URL_BYTES, Magnet, Metainfo};
use crate::store::{Both, DaemonRecord, TorrentRecord};

const MAX_TORRENTS: usize = 10_000;

/// Of the peers that clients add to a torrent, the latest are remembered.
const MAX_ADDED_PEERS: usize = 64;

type Outcome<T = ()> = Result<T, CommandError>;

/// What is `None` stays as it is.
pub(crate) struct Settings {
    pub(crate) path: Option<PathBuf>,
    pub(crate) throttle: Both<Option<Option<i64>>>,
}

impl Library {
    pub(crate) async fn add_torrent(
        &mut self,
        bytes: Bytes,
        options: AddOptions,
    ) -> Outcome<String> {
        let unusable = |error| {
            CommandError::transfer_failed(format!("Invalid torrent file uploaded, {error:#}"))
        };
        let metainfo = block_in_place(|| Metainfo::parse(&bytes)).map_err(unusable)?;
        let mut record = self.new_record(metainfo.info_hash, options)?;
        record.trackers = metainfo.trackers.clone();
        block_in_place(|| {
            files::check_confined(&self.download_dir, &record.path, &metainfo)?;
            files::check_no_longer_file(&record.path, &metainfo)
        })
        .map_err(invalid)?;
        self.write(vec![record.put_metainfo(bytes), record.put()])
            .await?;
        Ok(self.insert(Torrent::new(record, Some(metainfo))).await)
    }

    pub(crate) async fn add_magnet(&mut self, uri: &str, options: AddOptions) -> Outcome<String> {
        let magnet =
            Magnet::parse(uri).map_err(|error| invalid(error.context("Invalid magnet")))?;
        let mut record = self.new_record(magnet.info_hash, options)?;
        record.name = magnet.name;
        record.trackers = magnet.trackers;
        record
            .peers
            .extend(magnet.peers.into_iter().take(MAX_ADDED_PEERS));
        self.write(vec![record.put()]).await?;
        Ok(self.insert(Torrent::new(record, None)).await)
    }

    /// The torrent is gone even if an error says that some of its data is not.
    pub(crate) async fn remove(&mut self, id: &str, with_data: bool) -> Outcome {
        self.write(self.get(id)?.record.delete()).await?;
        self.unload(id).await;
        match self.torrents.remove(id) {
            Some(Torrent {
                record,
                metainfo: Some(metainfo),
                ..
            }) if with_data => block_in_place(|| {
                files::check_confined(&self.download_dir, &record.path, &metainfo)?;
                files::delete(&record.path, &metainfo)
            })
            .map_err(|error| {
                invalid(error.context("the torrent is removed, but not all of its data"))
            }),
            _ => Ok(()),
        }
    }

    /// Resuming also tries again after an error.
    pub(crate) async fn set_paused(&mut self, id: &str, paused: bool) -> Outcome {
        let has_failed = self.get(id)?.seen.error.is_some();
        if self.edit(id, |record| record.paused = paused).await? || (has_failed && !paused) {
            self.adjust(id).await;
        }
        Ok(())
    }

    pub(crate) async fn set_skipped(&mut self, id: &str, file: usize, is_skipped: bool) -> Outcome {
        let change = |record: &mut TorrentRecord| {
            record.skipped.remove(&file);
            record.skipped.extend(is_skipped.then_some(file));
        };
        if self.edit(id, change).await? {
            self.adjust(id).await;
        }
        Ok(())
    }

    pub(crate) async fn validate(&mut self, id: &str) -> Outcome {
        if self.get(id)?.metainfo.is_none() {
            return Err(CommandError::invalid(
                "a magnet has nothing to validate yet",
            ));
        }
        self.unload(id).await;
        self.load(id, None, &[]).await;
        Ok(())
    }

    /// Gives the number that the connection has, or will have.
    pub(crate) async fn add_peer(&mut self, id: &str, address: SocketAddr) -> Outcome<u64> {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        if address.port() == 0 {
            return Err(CommandError::invalid(format!(
                "Invalid peer IP address: {address}"
            )));
        } else if !self.engine.may_reach(address) {
            return Err(CommandError::denied(
                "the daemon is offline, and takes only peers on loopback",
            ));
        }
        self.edit(id, |record| {
            record.peers.retain(|known| *known != address);
            record.peers.push(address);
            record
                .peers
                .drain(..record.peers.len().saturating_sub(MAX_ADDED_PEERS));
        })
        .await?;
        let torrent = self.torrents.get_mut(id).ok_or_else(|| unknown(id))?;
        torrent.observe(&self.engine, None);
        if let Some(peer) = torrent.seen.peers.get(&address) {
            return Ok(peer.connection);
        }
        self.reload(id).await;
        let torrent = self.torrents.get_mut(id).ok_or_else(|| unknown(id))?;
        Ok(torrent.promise_connection(address))
    }

    pub(crate) async fn add_tracker(&mut self, id: &str, url: Url) -> Outcome {
        let trackers = &self.get(id)?.record.trackers;
        if trackers.contains(&url) {
            return Ok(());
        } else if !matches!(url.scheme(), "http" | "https" | "udp") {
            return Err(CommandError::invalid(
                "the engine takes only http, https and udp trackers",
            ));
        } else if trackers.len() == MAX_TRACKERS || url.as_str().len() > MAX_URL_BYTES {
            return Err(CommandError::invalid(format!(
                "a torrent may have {MAX_TRACKERS} trackers, with URLs of {MAX_URL_BYTES} bytes"
            )));
        }
        self.edit_trackers(id, |trackers| trackers.push(url)).await
    }

    pub(crate) async fn remove_tracker(&mut self, id: &str, url: &str) -> Outcome {
        self.edit_trackers(id, |trackers| {
            trackers.retain(|known| known.as_str() != url)
        })
        .await
    }

    pub(crate) async fn announce(&mut self, id: &str) -> Outcome {
        if self.engine.is_offline() {
            return Err(CommandError::denied(
                "the daemon is offline, and contacts no tracker",
            ));
        }
        self.reload(id).await;
        Ok(())
    }

    pub(crate) async fn set_throttle(&mut self, wanted: Both<Option<Option<i64>>>) -> Outcome {
        let daemon = DaemonRecord {
            throttle: throttled(self.daemon.throttle, wanted),
            ..self.daemon.clone()
        };
        self.write(vec![daemon.put()]).await?;
        self.engine.set_throttle(daemon.throttle);
        self.daemon = daemon;
        Ok(())
    }

    pub(crate) async fn configure(&mut self, id: &str, settings: Settings) -> Outcome {
        let Torrent {
            record, metainfo, ..
        } = self.get(id)?;
        let (wanted, global) = (settings.throttle, self.daemon.throttle);
        let escapes = |wanted, global: Option<i64>| wanted == Some(Some(-1)) && global > Some(0);
        if escapes(wanted.up, global.up) || escapes(wanted.down, global.down) {
            return Err(CommandError::denied(
                "the engine cannot exempt a torrent from the server's throttle",
            ));
        }
        let throttle = throttled(record.throttle, wanted);
        if [throttle.up, throttle.down]
            .iter()
            .any(|limit| matches!(limit, Some(0..MIN_TORRENT_THROTTLE)))
        {
            let least = format!("{MIN_TORRENT_THROTTLE} bytes a second");
            return Err(CommandError::invalid(format!(
                "the engine cannot throttle one torrent below {least}"
            )));
        }
        let (from, to) = (
            record.path.clone(),
            settings.path.unwrap_or(record.path.clone()),
        );
        if throttle == record.throttle && from == to {
            return Ok(());
        }
        let former_throttle = record.throttle;
        if let Some(metainfo) = metainfo {
            block_in_place(|| files::check_confined(&self.download_dir, &to, metainfo))
                .map_err(invalid)?;
        }
        let has_data = metainfo.is_some();
        self.edit(id, |record| {
            record.moving_from = (has_data && from != to).then(|| from.clone());
            (record.path, record.throttle) = (to.clone(), throttle);
        })
        .await?;
        // The engine's open files move with their directory, so it need not let go of them first.
        let Torrent {
            record, metainfo, ..
        } = self.get(id)?;
        let moving = record.moving_from.as_ref().zip(metainfo.as_ref());
        let moved = moving.map_or(Ok(()), |(from, metainfo)| {
            block_in_place(|| files::relocate(from, &to, metainfo))
        });
        let stored = self.edit(id, |record| {
            record.moving_from = None;
            if moved.is_err() {
                (record.path, record.throttle) = (from, former_throttle);
            }
        });
        let stored = stored.await;
        moved.map_err(invalid)?;
        self.reload(id).await;
        stored.map(drop)
    }

    pub(crate) fn get(&self, id: &str) -> Outcome<&Torrent> {
        self.torrents.get(id).ok_or_else(|| unknown(id))
    }

    /// `import` needs nothing done: whatever is on the disk is checked, and kept if it is right.
    fn new_record(&self, info_hash: [u8; 20], options: AddOptions) -> Outcome<TorrentRecord> {
        let path = options
            .path
            .map_or(self.download_dir.clone(), PathBuf::from);
        let record = TorrentRecord::new(info_hash, path, !options.start);
        if self.torrents.contains_key(&record.id()) {
            return Err(CommandError::invalid(format!(
                "Torrent {} already exists",
                record.id()
            )));
        } else if self.torrents.len() >= MAX_TORRENTS {
            return Err(CommandError::denied(format!(
                "the daemon holds at most {MAX_TORRENTS} torrents"
            )));
        }
        Ok(record)
    }

    async fn insert(&mut self, torrent: Torrent) -> String {
        let id = torrent.record.id();
        self.torrents.insert(id.clone(), torrent);
        self.load(&id, None, &[]).await;
        id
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
        torrent.record = record;
        torrent.touch();
        Ok(true)
    }

    async fn edit_trackers(&mut self, id: &str, change: impl FnOnce(&mut Vec<Url>)) -> Outcome {
        if self.edit(id, |record| change(&mut record.trackers)).await? && !self.engine.is_offline()
        {
            self.reload(id).await;
        }
        Ok(())
    }

    /// Makes the engine follow `paused` and `skipped`, with no reload where it can.
    async fn adjust(&mut self, id: &str) {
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

    async fn write(&self, changes: Vec<Change>) -> Outcome {
        Ok(self.store.write(changes).await.map_err(WriteError::from)?)
    }
}

fn throttled(now: Both<Option<i64>>, wanted: Both<Option<Option<i64>>>) -> Both<Option<i64>> {
    Both {
        up: wanted.up.unwrap_or(now.up),
        down: wanted.down.unwrap_or(now.down),
    }
}

fn invalid(error: anyhow::Error) -> CommandError {
    CommandError::invalid(format!("{error:#}"))
}

fn unknown(id: &str) -> CommandError {
    CommandError::new(
        ErrorKind::UnknownResource,
        format!("unknown resource id {id}"),
    )
}
