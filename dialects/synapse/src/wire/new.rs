//! Making resources, and the ids that the original daemon gives them.

use std::time::SystemTime;

use serde_json::Value;
use sha1::{Digest, Sha1};

use super::{File, Kind, Peer, Resource, Server, Status, Strategy, Torrent, Tracker};
use crate::token;

const DEFAULT_PRIORITY: u8 = 3;

impl Resource {
    /// The id.
    pub fn id(&self) -> &str {
        match self {
            Self::Server(server) => &server.id,
            Self::Torrent(torrent) => &torrent.id,
            Self::File(file) => &file.id,
            Self::Peer(peer) => &peer.id,
            Self::Tracker(tracker) => &tracker.id,
        }
    }

    /// The kind.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Server(_) => Kind::Server,
            Self::Torrent(_) => Kind::Torrent,
            Self::File(_) => Kind::File,
            Self::Peer(_) => Kind::Peer,
            Self::Tracker(_) => Kind::Tracker,
        }
    }
}

impl Server {
    /// A server that has just started, with a random `download_token`.
    pub fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            download_token: token::random().into(),
            rate_up: 0,
            rate_down: 0,
            throttle_up: None,
            throttle_down: None,
            transferred_up: 0,
            transferred_down: 0,
            ses_transferred_up: 0,
            ses_transferred_down: 0,
            free_space: 0,
            started: SystemTime::now(),
            user_data: Value::Null,
        }
    }
}

impl Torrent {
    /// A pending torrent that has just been added, and of which nothing more is known.
    pub fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            name: None,
            creator: None,
            comment: None,
            private: false,
            path: String::new(),
            created: SystemTime::now(),
            modified: SystemTime::now(),
            status: Status::Pending,
            error: None,
            priority: DEFAULT_PRIORITY,
            progress: 0.0,
            availability: 0.0,
            strategy: Strategy::Rarest,
            rate_up: 0,
            rate_down: 0,
            throttle_up: None,
            throttle_down: None,
            transferred_up: 0,
            transferred_down: 0,
            peers: 0,
            trackers: 0,
            tracker_urls: Vec::new(),
            size: None,
            pieces: None,
            piece_size: None,
            piece_field: String::new(),
            files: None,
            user_data: Value::Null,
        }
    }
}

impl File {
    /// An empty file.
    pub fn new(
        id: impl Into<String>,
        torrent_id: impl Into<String>,
        path: impl Into<String>,
    ) -> Self {
        Self {
            id: id.into(),
            torrent_id: torrent_id.into(),
            path: path.into(),
            progress: 0.0,
            availability: 0.0,
            priority: DEFAULT_PRIORITY,
            size: 0,
            user_data: Value::Null,
        }
    }

    /// The id of a torrent's file at `path`.
    pub fn id_for(info_hash: &[u8; 20], path: &str) -> String {
        derive_id(info_hash, "FILE", path.as_bytes())
    }
}

impl Peer {
    /// A peer at `ip` with which nothing has been exchanged.
    pub fn new(
        id: impl Into<String>,
        torrent_id: impl Into<String>,
        ip: impl Into<String>,
    ) -> Self {
        Self {
            id: id.into(),
            torrent_id: torrent_id.into(),
            client_id: "0".repeat(40),
            ip: ip.into(),
            rate_up: 0,
            rate_down: 0,
            availability: 0.0,
            user_data: Value::Null,
        }
    }

    /// The id of a torrent's connection of this number.
    pub fn id_for(info_hash: &[u8; 20], connection: u64) -> String {
        derive_id(info_hash, "PEER", &connection.to_be_bytes())
    }
}

impl Tracker {
    /// A tracker that has just been added.
    pub fn new(
        id: impl Into<String>,
        torrent_id: impl Into<String>,
        url: impl Into<String>,
    ) -> Self {
        Self {
            id: id.into(),
            torrent_id: torrent_id.into(),
            url: url.into(),
            last_report: SystemTime::now(),
            error: None,
            user_data: Value::Null,
        }
    }

    /// The id of a torrent's tracker at `url`, however that is spelled.
    pub fn id_for(info_hash: &[u8; 20], url: &str) -> String {
        let normalised = url::Url::parse(url);
        let url = normalised.as_ref().map_or(url, url::Url::as_str);
        derive_id(info_hash, "TRK", url.as_bytes())
    }
}

impl From<Server> for Resource {
    fn from(server: Server) -> Self {
        Self::Server(server)
    }
}

impl From<Torrent> for Resource {
    fn from(torrent: Torrent) -> Self {
        Self::Torrent(torrent)
    }
}

impl From<File> for Resource {
    fn from(file: File) -> Self {
        Self::File(file)
    }
}

impl From<Peer> for Resource {
    fn from(peer: Peer) -> Self {
        Self::Peer(peer)
    }
}

impl From<Tracker> for Resource {
    fn from(tracker: Tracker) -> Self {
        Self::Tracker(tracker)
    }
}

fn derive_id(info_hash: &[u8; 20], label: &str, name: &[u8]) -> String {
    hex::encode_upper(Sha1::digest([info_hash, label.as_bytes(), name].concat()))
}
