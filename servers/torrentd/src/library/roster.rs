//! Adding and removing torrents.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use isogloss_core::Bytes;
use isogloss_synapse::{AddOptions, CommandError};
use tokio::task::block_in_place;

use super::error::{Outcome, invalid};
use super::swarm::MAX_ADDED_PEERS;
use super::{Library, Torrent};
use crate::metainfo::{Magnet, Metainfo, Naming};
use crate::store::TorrentRecord;

const MAX_TORRENTS: usize = 10_000;

impl Library {
    pub(crate) async fn add_torrent(
        &mut self,
        bytes: Bytes,
        options: AddOptions,
    ) -> Outcome<String> {
        let unusable = |error| {
            CommandError::transfer_failed(format!("Invalid torrent file uploaded, {error:#}"))
        };
        let metainfo =
            block_in_place(|| Metainfo::parse(&bytes, Naming::Utf8)).map_err(unusable)?;
        let mut record = self.new_record(metainfo.info_hash, &options)?;
        record.trackers = metainfo.trackers.clone();
        let metainfo =
            (self.settle_in(&mut record, &bytes, metainfo, options.import)).map_err(invalid)?;
        self.write(vec![record.put_metainfo(bytes), record.put()])
            .await?;
        Ok(self.insert(record, Some(metainfo)).await)
    }

    pub(crate) async fn add_magnet(&mut self, uri: &str, options: AddOptions) -> Outcome<String> {
        let magnet =
            Magnet::parse(uri).map_err(|error| invalid(error.context("Invalid magnet")))?;
        let mut record = self.new_record(magnet.info_hash, &options)?;
        record.name = magnet.name;
        record.trackers = magnet.trackers;
        record
            .peers
            .extend(magnet.peers.into_iter().take(MAX_ADDED_PEERS));
        self.write(vec![record.put()]).await?;
        Ok(self.insert(record, None).await)
    }

    /// The torrent is gone even if an error says that some of its data is not.
    pub(crate) async fn remove(&mut self, id: &str, with_data: bool) -> Outcome {
        if with_data {
            self.settle(id).await;
        }
        self.write(self.get(id)?.record.delete()).await?;
        self.unload(id).await;
        match self.torrents.remove(id) {
            Some(torrent) if with_data => self.delete_data(&torrent).map_err(|error| {
                invalid(error.context("the torrent is removed, but not all of its data"))
            }),
            _ => Ok(()),
        }
    }

    pub(super) async fn adopt_metainfo(
        &mut self,
        id: &str,
        found: Result<(Bytes, Vec<SocketAddr>)>,
    ) -> Result<()> {
        let (bytes, peers) = found?;
        let metainfo = block_in_place(|| Metainfo::parse(&bytes, Naming::Utf8));
        let metainfo = metainfo.context("the magnet's torrent is invalid")?;
        let mut record = self.get(id)?.record.clone();
        record.naming = Naming::Utf8;
        let metainfo = self.settle_in(&mut record, &bytes, metainfo, false)?;
        self.write(vec![record.put_metainfo(bytes), record.put()])
            .await?;
        let torrent = self.torrents.get_mut(id).context("the torrent is gone")?;
        (torrent.record, torrent.metainfo) = (record, Some(Arc::new(metainfo)));
        (torrent.found, torrent.seen.is_checking) = (peers, true);
        torrent.locate(&self.download_dir);
        self.load(id).await;
        Ok(())
    }

    fn new_record(&self, info_hash: [u8; 20], options: &AddOptions) -> Outcome<TorrentRecord> {
        let path = match &options.path {
            Some(path) => self.relative(path)?,
            None => PathBuf::new(),
        };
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

    async fn insert(&mut self, record: TorrentRecord, metainfo: Option<Metainfo>) -> String {
        let id = record.id();
        let mut torrent = Torrent::new(record, metainfo, &self.download_dir);
        torrent.seen.is_checking = torrent.metainfo.is_some();
        self.torrents.insert(id.clone(), torrent);
        self.load(&id).await;
        id
    }
}
