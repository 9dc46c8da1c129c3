//! One torrent in detail, and a user's choice of it.

use serde::{Deserialize, Serialize};

/// One torrent, as the inspector shows it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Detail {
    /// The info hash, in hex.
    pub id: String,
    /// The name to show.
    pub name: String,
    /// The magnet link.
    pub magnet: String,
    /// Where the data is saved.
    pub save_path: String,
    /// The size.
    pub total_bytes: u64,
    /// How much of it is here.
    pub bytes_done: u64,
    /// The same, as a share.
    pub progress: f64,
    /// `total_up` over `total_down`; 0 when nothing was downloaded.
    pub ratio: f64,
    /// All that was downloaded.
    pub total_down: u64,
    /// All that was uploaded.
    pub total_up: u64,
    /// Connected peers.
    pub peers: u64,
    /// Those of them that have everything.
    pub seeds: u64,
    /// When it was added.
    pub added_at: i64,
    /// When it was completed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completed_at: Option<i64>,
    /// Whether it is paused.
    pub paused: bool,
    /// Whether all that is wanted is here.
    pub completed: bool,
    /// Whether its files have vanished.
    pub files_missing: bool,
    /// Present with the tab `files`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<Vec<File>>,
    /// Present with the tab `peers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peers_list: Option<Vec<Peer>>,
    /// Present with the tab `trackers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trackers: Option<Vec<Tracker>>,
}

/// One of a torrent's files.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct File {
    /// Its place in the torrent, from 0.
    pub index: u64,
    /// Its path within the torrent.
    pub path: String,
    /// The size.
    pub size: u64,
    /// How much of it is here.
    pub bytes_done: u64,
    /// The same, as a share.
    pub progress: f64,
    /// How much it is wanted.
    pub priority: Priority,
}

/// How much a file is wanted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Priority {
    /// Not at all.
    Skip,
    /// As any other.
    #[default]
    Normal,
    /// Before normal ones.
    High,
    /// Before all others.
    Max,
}

/// A peer that a torrent is connected to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Peer {
    /// Its address.
    pub ip: String,
    /// Its port.
    pub port: u16,
    /// The program that it runs; may be empty.
    pub client: String,
    /// Letters for the connection's state; may be empty.
    pub flags: String,
    /// How much of the torrent it has.
    pub progress: f64,
    /// How fast data comes from it.
    pub download_rate: u64,
    /// How fast data goes to it.
    pub upload_rate: u64,
    /// Its country; may be empty.
    pub country: String,
}

/// One of a torrent's trackers.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Tracker {
    /// Its announce URL.
    pub url: String,
    /// Free text, such as `OK`.
    pub status: String,
    /// The seeds that it knows.
    pub seeds: u64,
    /// The peers that it knows.
    pub peers: u64,
    /// The completed downloads that it has counted.
    pub downloaded: u64,
    /// When it was last asked.
    pub last_announce: i64,
    /// When it will be asked next.
    pub next_announce: i64,
}

/// What a user's inspector shows: the body of `POST /api/inspector/focus`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Focus {
    /// The torrent.
    pub id: String,
    /// The open tabs. `files`, `peers` and `trackers` each add a list to the [`Detail`].
    pub tabs: Vec<String>,
}

impl Focus {
    /// Whether this tab is open.
    pub fn shows(&self, tab: &str) -> bool {
        self.tabs.iter().any(|open| open == tab)
    }
}
