//! Finding a magnet's metainfo.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use isogloss_core::Bytes;
use librqbit::{AddTorrent, AddTorrentOptions, AddTorrentResponse};
use tokio::task::JoinSet;

use super::Engine;
use crate::metainfo::magnet_link;
use crate::store::TorrentRecord;

const RESOLVE_AGAIN: Duration = Duration::from_secs(2);

/// The search for a magnet's metainfo, which ends when this is dropped.
pub(crate) struct Resolving(JoinSet<(Bytes, Vec<SocketAddr>)>);

impl Engine {
    pub(crate) fn resolve(&self, record: &TorrentRecord) -> Resolving {
        let link = magnet_link(record.info_hash, None, self.trackers(record));
        // The engine's allowlist does not cover this search, so the peers are sifted here.
        let (session, peers) = (self.session.clone(), self.reachable(&record.peers));
        let mut search = JoinSet::new();
        search.spawn(async move {
            loop {
                let options = AddTorrentOptions {
                    list_only: true,
                    initial_peers: Some(peers.clone()),
                    output_folder: Some(String::new()),
                    ..Default::default()
                };
                match session
                    .add_torrent(AddTorrent::from_url(&link), Some(options))
                    .await
                {
                    Ok(AddTorrentResponse::ListOnly(found)) => {
                        return (found.torrent_bytes, found.seen_peers);
                    }
                    _ => tokio::time::sleep(RESOLVE_AGAIN).await,
                }
            }
        });
        Resolving(search)
    }
}

impl Resolving {
    /// The `.torrent` file and the peers that were met, once the search has ended.
    pub(crate) fn take(&mut self) -> Option<Result<(Bytes, Vec<SocketAddr>)>> {
        Some(
            self.0
                .try_join_next()?
                .context("the engine cannot read the magnet's metainfo"),
        )
    }
}
