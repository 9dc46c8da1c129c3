//! librqbit, behind the few calls that the library needs.
//!
//! The engine takes a torrent's peers, trackers, limits and place only when the torrent is added.
//! To change those, the library unloads the torrent and loads it again, with the pieces that it had.

mod throttle;

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use isogloss_core::Bytes;
use librqbit::limits::LimitsConfig;
use librqbit::{
    AddTorrent, AddTorrentOptions, AddTorrentResponse, Api, DhtSessionConfig, ListenerOptions,
    ManagedTorrent, ManagedTorrentState, PeerConnectionOptions, Session, SessionOptions,
    SessionPersistenceConfig,
};
use tokio::task::JoinSet;
use url::Url;

pub(crate) use throttle::MIN_TORRENT_THROTTLE;
use throttle::limit;

use crate::metainfo::{Metainfo, magnet_link};
use crate::store::{Both, TorrentRecord};

/// For each torrent.
pub(crate) const MAX_PEERS: usize = 128;

/// Offline, this also keeps out the addresses that peers pass on to each other.
const LOOPBACK_RANGES: &str = "v4:127.0.0.0-127.255.255.255\nv6:::1-::1\n";

/// Longer than the two minutes between keepalives. The engine's own 10 s would drop a peer that is
/// only waiting for a throttled upload.
const PEER_SILENCE: Duration = Duration::from_secs(150);

const RESOLVE_AGAIN: Duration = Duration::from_secs(2);

pub(crate) struct Engine {
    session: Arc<Session>,
    peer_address: SocketAddr,
    offline: bool,
    /// The engine's own files, which are of no use after a restart.
    scratch: PathBuf,
    throttling: JoinSet<()>,
}

/// A torrent that the engine has.
pub(crate) struct Loaded(Arc<ManagedTorrent>);

/// The search for a magnet's metainfo, which ends when this is dropped.
pub(crate) struct Resolving(JoinSet<(Bytes, Vec<SocketAddr>)>);

pub(crate) enum Sample {
    Checking,
    Failed(String),
    Checked(Progress),
}

pub(crate) struct Progress {
    /// A bit for each piece, the first in the top bit.
    pub(crate) pieces: Vec<u8>,
    /// All files that are not skipped are here.
    pub(crate) is_finished: bool,
    /// Since it was last loaded or resumed.
    pub(crate) transferred: Both<u64>,
    pub(crate) seeds: u32,
    pub(crate) peers: Vec<PeerSample>,
}

pub(crate) struct PeerSample {
    pub(crate) address: SocketAddr,
    pub(crate) client: String,
    pub(crate) transferred: Both<u64>,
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
        // The engine keeps every file of every torrent open.
        if let Err(error) = librqbit::try_increase_nofile_limit() {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        let allowlist = scratch.join("loopback.txt");
        let prepare = || {
            unless_missing(std::fs::remove_dir_all(&scratch))?;
            std::fs::create_dir(&scratch)?;
            std::fs::write(&allowlist, LOOPBACK_RANGES)
        };
        prepare().with_context(|| format!("cannot use {}", scratch.display()))?;
        let allowlist = Url::from_file_path(allowlist)
            .map_err(|()| anyhow!("the data directory has no URL"))?;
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
                folder: Some(scratch.clone()),
            }),
            ..Default::default()
        };
        let session = Session::new_with_opts(scratch.clone(), options).await;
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

    /// Without `pieces`, the data on disk is checked. `found` are further peers to try.
    pub(crate) async fn load(
        &self,
        record: &TorrentRecord,
        metainfo: &Metainfo,
        pieces: Option<Vec<u8>>,
        found: &[SocketAddr],
    ) -> Result<Loaded> {
        // Where the engine looks for its own record. Should it ever look elsewhere, it checks the data.
        let known = self
            .scratch
            .join(format!("{}.bitv", hex::encode(record.info_hash)));
        unless_missing(tokio::fs::remove_file(&known).await)?;
        if let Some(pieces) = pieces {
            tokio::fs::write(&known, pieces).await?;
        }
        let mut folder = record.path.clone();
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
            trackers: Some(self.trackers(record).iter().map(Url::to_string).collect()),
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

    pub(crate) fn sample(&self, torrent: &Loaded) -> Sample {
        let pieces = self.pieces(torrent);
        let stats = torrent.0.stats();
        let pieces = match (stats.error, pieces) {
            (Some(error), _) => {
                return Sample::Failed(error.split_whitespace().collect::<Vec<_>>().join(" "));
            }
            (None, None) => return Sample::Checking,
            (None, Some(pieces)) => pieces,
        };
        let live = stats.live.unwrap_or_default().snapshot;
        let peers = torrent
            .0
            .live()
            .map(|live| live.per_peer_stats_snapshot(Default::default()).peers);
        let peers = peers.into_iter().flatten().filter_map(|(address, peer)| {
            Some(PeerSample {
                address: address.parse().ok()?,
                client: peer.client_name.unwrap_or_default(),
                transferred: Both {
                    up: peer.counters.uploaded_bytes,
                    down: peer.counters.fetched_bytes,
                },
            })
        });
        Sample::Checked(Progress {
            // A piece may have come between the two readings.
            pieces: self.pieces(torrent).unwrap_or(pieces),
            is_finished: stats.finished,
            transferred: Both {
                up: live.uploaded_bytes,
                down: live.fetched_bytes,
            },
            seeds: live.peer_stats.live_seeders,
            peers: peers.collect(),
        })
    }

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

    pub(crate) async fn stop(&self) {
        self.session.stop().await;
    }

    fn pieces(&self, torrent: &Loaded) -> Option<Vec<u8>> {
        let api = Api::new(self.session.clone(), None);
        let (pieces, _) = api.api_dump_haves(torrent.0.id().into()).ok()?;
        Some(pieces.as_raw_slice().into())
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

fn wanted(record: &TorrentRecord, metainfo: &Metainfo) -> impl Iterator<Item = usize> {
    let all = metainfo.files.iter().map(|file| file.index);
    all.filter(|index| !record.skipped.contains(index))
}

fn unless_missing(removal: std::io::Result<()>) -> std::io::Result<()> {
    removal.or_else(|error| {
        if error.kind() == ErrorKind::NotFound {
            Ok(())
        } else {
            Err(error)
        }
    })
}
