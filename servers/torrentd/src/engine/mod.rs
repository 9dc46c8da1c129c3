//! librqbit, behind the few calls that the library needs.
//!
//! The engine takes a torrent's peers, trackers, limits and place only when the torrent is added.
//! To change those, the library unloads the torrent and loads it again, with the pieces that it had.

mod pace;
mod resolve;
mod sample;
mod scratch;
mod storage;
mod throttle;

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::PathBuf;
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

pub(crate) use resolve::Resolving;
pub(crate) use sample::{Progress, Sample};
use scratch::Scratch;
use storage::Factory;
use throttle::limit;

use crate::disk::Disk;
use crate::store::{Both, TorrentRecord};

/// For each torrent.
pub(crate) const MAX_PEERS: usize = 128;

/// Longer than the two minutes between keepalives. The engine's own 10 s would drop a peer that is
/// only waiting for a throttled upload.
const PEER_SILENCE: Duration = Duration::from_secs(150);

const DISK_THREADS: usize = 8;

pub(crate) struct Engine {
    session: Arc<Session>,
    peer_address: SocketAddr,
    offline: bool,
    scratch: Scratch,
    throttling: JoinSet<()>,
}

/// A torrent that the engine has.
pub(crate) struct Loaded(Arc<ManagedTorrent>);

/// What the engine is to do with a torrent for now.
pub(crate) struct Task {
    pub(crate) is_paused: bool,
    /// The lowest priority of a file to fetch, and the indexes of those files.
    pub(crate) floor: u8,
    pub(crate) files: HashSet<usize>,
}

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
            runtime_worker_threads: Some(DISK_THREADS + pace::MAX_WAITING),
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

    /// The engine is told which `pieces` are on disk, and checks none. `found` are further peers to try.
    pub(crate) async fn load(
        &self,
        record: &TorrentRecord,
        task: &Task,
        disk: &Arc<Disk>,
        pieces: &[u8],
        found: &[SocketAddr],
    ) -> Result<Loaded> {
        let metainfo = &disk.metainfo;
        self.scratch.set_pieces(record.info_hash, pieces).await?;
        // Given several for a private torrent, the engine would take any one of them on resuming.
        let trackers = self
            .trackers(record)
            .iter()
            .take(metainfo.usable_trackers());
        let options = AddTorrentOptions {
            paused: task.is_paused,
            overwrite: true,
            peer_opts: Some(PeerConnectionOptions {
                read_write_timeout: Some(PEER_SILENCE),
                ..Default::default()
            }),
            // Only the storage knows where the files are.
            output_folder: Some(String::new()),
            only_files: Some(task.files.iter().copied().collect()),
            ratelimits: LimitsConfig {
                upload_bps: limit(record.throttle.up),
                download_bps: limit(record.throttle.down),
            },
            initial_peers: Some(self.reachable(record.peers.iter().chain(found))),
            trackers: Some(trackers.map(Url::to_string).collect()),
            storage_factory: Some(Factory::new(disk, pieces, record.throttle).boxed()),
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
        // A load that ends just as its files are taken away would log an error.
        torrent.ready_within(Duration::from_secs(1)).await;
        let pieces = self.pieces(&torrent);
        if let Err(error) = self.session.delete(torrent.0.id().into(), false).await {
            tracing::warn!("cannot take a torrent from the engine: {error:#}");
        }
        pieces
    }

    /// Brings another task into force with no reload. Tells whether that could be done.
    pub(crate) async fn adjust(&self, torrent: &Loaded, task: &Task) -> bool {
        let is_live = torrent.0.with_state(|state| match state {
            ManagedTorrentState::Live(_) => Some(true),
            ManagedTorrentState::Paused(_) => Some(false),
            _ => None,
        });
        let Some(is_live) = is_live else { return false };
        let adjusted = async {
            self.session
                .update_only_files(&torrent.0, &task.files)
                .await?;
            match (is_live, task.is_paused) {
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
    pub(crate) async fn ready_within(&self, patience: Duration) {
        drop(tokio::time::timeout(patience, self.0.wait_until_initialized()).await);
    }
}
