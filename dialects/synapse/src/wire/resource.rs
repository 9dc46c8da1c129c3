//! The five kinds of resource.

use std::time::SystemTime;

use isogloss_core::Secret;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{date, secret};

/// Anything that the table holds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
#[non_exhaustive]
#[allow(
    clippy::large_enum_variant,
    reason = "the table keeps rows, and these only pass through"
)]
pub enum Resource {
    /// The daemon.
    Server(Server),
    /// A torrent.
    Torrent(Torrent),
    /// A torrent's file.
    File(File),
    /// A torrent's peer.
    Peer(Peer),
    /// A torrent's tracker.
    Tracker(Tracker),
}

/// A resource's `type`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// [`Server`].
    Server,
    /// [`Torrent`].
    #[default]
    Torrent,
    /// [`File`].
    File,
    /// [`Peer`].
    Peer,
    /// [`Tracker`].
    Tracker,
    /// Filters may ask for pieces, but there are never any.
    Piece,
}

/// The daemon itself. A table holds exactly one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Server {
    /// `<version>-<anything>`: `sycli` fails without the dash.
    pub id: String,
    /// The secret that authorises downloads.
    #[serde(with = "secret")]
    pub download_token: Secret,
    /// Bytes sent per second.
    pub rate_up: u64,
    /// Bytes received per second.
    pub rate_down: u64,
    /// The limit on `rate_up`; `None` or -1 for no limit.
    pub throttle_up: Option<i64>,
    /// The limit on `rate_down`, likewise.
    pub throttle_down: Option<i64>,
    /// Bytes ever sent.
    pub transferred_up: u64,
    /// Bytes ever received.
    pub transferred_down: u64,
    /// Bytes sent since `started`.
    pub ses_transferred_up: u64,
    /// Bytes received since `started`.
    pub ses_transferred_down: u64,
    /// Bytes free in the download directory.
    pub free_space: u64,
    /// When the daemon started.
    #[serde(with = "date")]
    pub started: SystemTime,
    /// What clients keep here. Writing a resource sets it only while it is null.
    pub user_data: Value,
}

/// A torrent. What a magnet link does not tell is `None` until the metadata has come.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Torrent {
    /// The info hash, as 40 upper-case hex digits.
    pub id: String,
    /// The name.
    pub name: Option<String>,
    /// The program that made the torrent.
    pub creator: Option<String>,
    /// Its maker's comment.
    pub comment: Option<String>,
    /// Whether peers may come from its trackers only.
    pub private: bool,
    /// The directory that holds its data.
    pub path: String,
    /// When it was added.
    #[serde(with = "date")]
    pub created: SystemTime,
    /// When it last changed. A change of this alone is not pushed.
    #[serde(with = "date")]
    pub modified: SystemTime,
    /// What it is doing.
    pub status: Status,
    /// What went wrong.
    pub error: Option<String>,
    /// From 0 to 5.
    pub priority: u8,
    /// The share that is downloaded, from 0 to 1.
    pub progress: f32,
    /// The share that can be had, from 0 to 1.
    pub availability: f32,
    /// The order in which pieces are fetched.
    pub strategy: Strategy,
    /// Bytes sent per second.
    pub rate_up: u64,
    /// Bytes received per second.
    pub rate_down: u64,
    /// The limit on `rate_up`; `None` for the server's, -1 for no limit.
    pub throttle_up: Option<i64>,
    /// The limit on `rate_down`, likewise.
    pub throttle_down: Option<i64>,
    /// Bytes sent.
    pub transferred_up: u64,
    /// Bytes received.
    pub transferred_down: u64,
    /// How many peers it has.
    pub peers: u16,
    /// How many trackers it has.
    pub trackers: u8,
    /// The trackers' host names.
    pub tracker_urls: Vec<String>,
    /// Its length in bytes.
    pub size: Option<u64>,
    /// How many pieces it has.
    pub pieces: Option<u64>,
    /// A piece's length in bytes.
    pub piece_size: Option<u32>,
    /// A bit for each piece that is present, from the top bit on, in padded base64.
    pub piece_field: String,
    /// How many files it has.
    pub files: Option<u32>,
    /// What clients keep here. Writing a resource sets it only while it is null.
    pub user_data: Value,
}

/// One of a torrent's files.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct File {
    /// See [`File::id_for`].
    pub id: String,
    /// The torrent that it belongs to.
    pub torrent_id: String,
    /// Relative to the torrent's `path`.
    pub path: String,
    /// The share that is downloaded, from 0 to 1.
    pub progress: f32,
    /// The share that can be had, from 0 to 1.
    pub availability: f32,
    /// From 0 to 5. With 0 the file is skipped.
    pub priority: u8,
    /// Its length in bytes.
    pub size: u64,
    /// What clients keep here. Writing a resource sets it only while it is null.
    pub user_data: Value,
}

/// A torrent's connection to a peer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    /// See [`Peer::id_for`].
    pub id: String,
    /// The torrent that it belongs to.
    pub torrent_id: String,
    /// The peer's own id, as 40 upper-case hex digits.
    pub client_id: String,
    /// `address:port`.
    pub ip: String,
    /// Bytes sent per second.
    pub rate_up: u64,
    /// Bytes received per second.
    pub rate_down: u64,
    /// The share of the torrent that the peer has, from 0 to 1.
    pub availability: f32,
    /// What clients keep here. Writing a resource sets it only while it is null.
    pub user_data: Value,
}

/// One of a torrent's trackers.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tracker {
    /// See [`Tracker::id_for`].
    pub id: String,
    /// The torrent that it belongs to.
    pub torrent_id: String,
    /// An absolute URL.
    pub url: String,
    /// When it last answered.
    #[serde(with = "date")]
    pub last_report: SystemTime,
    /// Why the last announcement failed.
    pub error: Option<String>,
    /// What clients keep here. Writing a resource sets it only while it is null.
    pub user_data: Value,
}

/// What a torrent is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// Stopped by a client.
    Paused,
    /// Checking its data.
    Hashing,
    /// Stopped by the fault in `error`.
    Error,
    /// Waiting for its metadata.
    Magnet,
    /// Incomplete, and receiving nothing.
    Pending,
    /// Incomplete, and receiving.
    Leeching,
    /// Complete, and sending nothing.
    Idle,
    /// Complete, and sending.
    Seeding,
}

/// The order in which pieces are fetched.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Strategy {
    /// Those that the fewest peers have come first.
    Rarest,
    /// From the first to the last.
    Sequential,
}
