//! What the engine says of a torrent.

use std::net::SocketAddr;

use librqbit::Api;

use super::{Engine, Loaded};
use crate::store::Both;

pub(crate) enum Sample {
    Loading,
    Failed(String),
    Ready(Progress),
}

pub(crate) struct Progress {
    /// A bit for each piece, the first in the top bit.
    pub(crate) pieces: Vec<u8>,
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
    pub(crate) fn sample(&self, torrent: &Loaded) -> Sample {
        let pieces = self.pieces(torrent);
        let stats = torrent.0.stats();
        let pieces = match (stats.error, pieces) {
            (Some(error), _) => {
                // With `RUST_BACKTRACE` set, the engine's text ends in one.
                let error = error.split("Stack backtrace:").next().unwrap_or_default();
                return Sample::Failed(error.split_whitespace().collect::<Vec<_>>().join(" "));
            }
            (None, None) => return Sample::Loading,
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
        Sample::Ready(Progress {
            // A piece may have come between the two readings.
            pieces: self.pieces(torrent).unwrap_or(pieces),
            transferred: Both {
                up: live.uploaded_bytes,
                down: live.fetched_bytes,
            },
            seeds: live.peer_stats.live_seeders,
            peers: peers.collect(),
        })
    }

    pub(super) fn pieces(&self, torrent: &Loaded) -> Option<Vec<u8>> {
        let api = Api::new(self.session.clone(), None);
        let (pieces, _) = api.api_dump_haves(torrent.0.id().into()).ok()?;
        Some(pieces.as_raw_slice().into())
    }
}
