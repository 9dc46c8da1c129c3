//! A torrent's peers and trackers.

use std::net::SocketAddr;

use isogloss_synapse::CommandError;
use url::Url;

use super::Library;
use super::error::{Outcome, unknown};
use crate::metainfo::{MAX_TRACKERS, MAX_URL_BYTES};

/// Of the peers that clients add to a torrent, the latest are remembered.
pub(super) const MAX_ADDED_PEERS: usize = 64;

impl Library {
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

    /// The engine can only drop all of a torrent's peers. The others are then dialled again.
    pub(crate) async fn remove_peer(&mut self, id: &str, address: SocketAddr) -> Outcome {
        self.edit(id, |record| record.peers.retain(|known| *known != address))
            .await?;
        self.reload(id).await;
        Ok(())
    }

    pub(crate) async fn add_tracker(&mut self, id: &str, url: Url) -> Outcome {
        let torrent = self.get(id)?;
        let trackers = &torrent.record.trackers;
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
        } else if !torrent.uses_tracker(trackers.len()) {
            return Err(CommandError::denied(
                "the engine uses only the first tracker of a private torrent; remove those that it has first",
            ));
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

    async fn edit_trackers(&mut self, id: &str, change: impl FnOnce(&mut Vec<Url>)) -> Outcome {
        if self.edit(id, |record| change(&mut record.trackers)).await? && !self.engine.is_offline()
        {
            self.reload(id).await;
        }
        Ok(())
    }
}
