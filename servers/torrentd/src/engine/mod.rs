//! librqbit, behind the few calls that the library needs.
//!
//! The engine takes a torrent's peers, trackers, limits and place only when the torrent is added.
//! To change those, the library unloads the torrent and loads it again, with the pieces that it had.

mod guard;
mod resolve;
mod sample;
mod scratch;
mod throttle;

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use librqbit::limits::LimitsConfig;
use librqbit::storage::StorageFactoryExt;
use librqbit::{
    AddTorrent, AddTorrentOptions, DhtSessionConfig, ListenerOptions, ManagedTorrent,
    ManagedTorrentState, PeerConnectionOptions, Session, SessionOptions, SessionPersistenceConfig,
};
use tokio::task::JoinSet;
use url::Url;

use guard::Guard;
pub(crate) use resolve::Resolving;
pub(crate) use sample::{Progress, Sample};
use scratch::Scratch;
pub(crate) use throttle::MIN_TORRENT_THROTTLE;
use throttle::limit;

use crate::metainfo::Metainfo;
use crate::store::{Both, TorrentRecord};

/// For each torrent.
pub(crate) const MAX_PEERS: usize = 128;

/// Longer than the two minutes between keepalives. The engine's own 10 s would drop a peer that is
/// only waiting for a throttled upload.
const PEER_SILENCE: Duration = Duration::from_secs(150);

pub(crate) struct Engine {
    session: Arc<Session>,
    peer_address: SocketAddr,
    offline: bool,
    scratch: Scratch,
    throttling: JoinSet<()>,
}

/// A torrent that the engine has.
pub(crate) struct Loaded(Arc<ManagedTorrent>);

impl Engine {
    /// `scratch` must be absolute.
    pub(crate) async fn start(
        peer_address: SocketAddr,
        offline: bool,
        scratch: PathBuf,
    ) -> Result<Self> {
        // For HTTPS trackers. An error means that there is one already.
        #[allow(deprecated, reason = "ring is the provider of the whole workspace")]
        drop(rustls::crypto::ring::default_provider().install_default());
        // The engine keeps every file of every torrent open.
        if let Err(error) = librqbit::try_increase_nofile_limit() {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        let scratch = Scratch::prepare(scratch)?;
        let allowlist = scratch.loopback_allowlist()?;
        let options = SessionOptions {
            dht: (!offline).then(|| DhtSessionConfig {
                persistence: None,
                ..Default::default()
            }),
            disable_trackers: offline,
            disable_local_service_discovery: offline,
            allowlist_url: offline.then(|| allowlist.into()),
            listen: Some(ListenerOptions {
                listen_addr: peer_address,
                enable_upnp_port_forwarding: !offline,
                ..Default::default()
            }),
            peer_limit: Some(MAX_PEERS),
            fastresume: true,
            persistence: Some(SessionPersistenceConfig::Json {
                folder: Some(scratch.path().into()),
            }),
            ..Default::default()
        };
        let session = Session::new_with_opts(scratch.path().into(), options).await;
        let session =
            session.with_context(|| format!("cannot start BitTorrent on {peer_address}"))?;
        let peer_address = session.listen_addr().unwrap_or(peer_address);
        Ok(Self {
            session,
            peer_address,
            offline,
            scratch,
            throttling: JoinSet::new(),
        })
    }

    pub(crate) fn peer_address(&self) -> SocketAddr {
        self.peer_address
    }

    pub(crate) fn is_offline(&self) -> bool {
        self.offline
    }

    pub(crate) fn may_reach(&self, peer: SocketAddr) -> bool {
        !self.offline || peer.ip().is_loopback()
    }

    pub(crate) fn set_throttle(&mut self, limits: Both<Option<i64>>) {
        self.throttling = throttle::apply(&self.session, limits);
    }

    /// All bytes since the start.
    pub(crate) fn transferred(&self) -> Both<u64> {
        let counters = self.session.stats_snapshot().counters;
        Both {
            up: counters.uploaded_bytes,
            down: counters.fetched_bytes,
        }
    }

    /// Without `pieces`, the data on disk is checked. `found` are further peers to try. The
    /// `read_only` files, each a path by its index, are never changed.
    pub(crate) async fn load(
        &self,
        record: &TorrentRecord,
        metainfo: &Metainfo,
        place: &Path,
        read_only: BTreeMap<usize, String>,
        pieces: Option<Vec<u8>>,
        found: &[SocketAddr],
    ) -> Result<Loaded> {
        self.scratch.set_pieces(record.info_hash, pieces).await?;
        // Given several for a private torrent, the engine would take any one of them on resuming.
        let trackers = self
            .trackers(record)
            .iter()
            .take(metainfo.usable_trackers());
        let mut folder = place.to_owned();
        folder.extend(metainfo.is_directory.then_some(&metainfo.name));
        let options = AddTorrentOptions {
            paused: record.paused,
            overwrite: true,
            peer_opts: Some(PeerConnectionOptions {
                read_write_timeout: Some(PEER_SILENCE),
                ..Default::default()
            }),
            output_folder: Some(folder.to_string_lossy().into()),
            only_files: (!record.skipped.is_empty()).then(|| wanted(record, metainfo).collect()),
            ratelimits: LimitsConfig {
                upload_bps: limit(record.throttle.up),
                download_bps: limit(record.throttle.down),
            },
            initial_peers: Some(self.reachable(record.peers.iter().chain(found))),
            trackers: Some(trackers.map(Url::to_string).collect()),
            storage_factory: Some(Guard::new(read_only).boxed()),
            ..Default::default()
        };
        let added = self
            .session
            .add_torrent(AddTorrent::from_bytes(metainfo.bare.clone()), Some(options));
        added
            .await?
            .into_handle()
            .map(Loaded)
            .context("the engine did not take the torrent")
    }

    /// Gives the pieces that it had, if they were known.
    pub(crate) async fn unload(&self, torrent: Loaded) -> Option<Vec<u8>> {
        // A check that ends just as its files are taken away would record them as missing.
        torrent.checked_within(Duration::from_secs(1)).await;
        let pieces = self.pieces(&torrent);
        if let Err(error) = self.session.delete(torrent.0.id().into(), false).await {
            tracing::warn!("cannot take a torrent from the engine: {error:#}");
        }
        pieces
    }

    /// Brings `paused` and `skipped` into force with no reload. Tells whether that could be done.
    pub(crate) async fn adjust(
        &self,
        torrent: &Loaded,
        record: &TorrentRecord,
        metainfo: &Metainfo,
    ) -> bool {
        let is_live = torrent.0.with_state(|state| match state {
            ManagedTorrentState::Live(_) => Some(true),
            ManagedTorrentState::Paused(_) => Some(false),
            _ => None,
        });
        let Some(is_live) = is_live else { return false };
        let files: HashSet<_> = wanted(record, metainfo).collect();
        let adjusted = async {
            self.session.update_only_files(&torrent.0, &files).await?;
            match (is_live, record.paused) {
                (true, true) => self.session.pause(&torrent.0).await,
                (false, false) => self.session.unpause(&torrent.0).await,
                _ => Ok(()),
            }
        };
        adjusted.await.is_ok()
    }

    pub(crate) async fn stop(&self) {
        self.session.stop().await;
    }

    fn trackers<'a>(&self, record: &'a TorrentRecord) -> &'a [Url] {
        if self.offline { &[] } else { &record.trackers }
    }

    fn reachable<'a>(&self, peers: impl IntoIterator<Item = &'a SocketAddr>) -> Vec<SocketAddr> {
        peers
            .into_iter()
            .copied()
            .filter(|peer| self.may_reach(*peer))
            .collect()
    }
}

impl Loaded {
    pub(crate) async fn checked_within(&self, patience: Duration) {
        drop(tokio::time::timeout(patience, self.0.wait_until_initialized()).await);
    }
}

fn wanted(record: &TorrentRecord, metainfo: &Metainfo) -> impl Iterator<Item = usize> {
    let all = metainfo.files.iter().map(|file| file.index);
    all.filter(|index| !record.skipped.contains(index))
}
