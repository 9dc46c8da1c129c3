//! The torrent list, and the counters over it.

use serde::{Deserialize, Serialize};

/// A row of the torrent list.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Torrent {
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
    /// How fast data comes in.
    pub download_rate: u64,
    /// How fast data goes out.
    pub upload_rate: u64,
    /// Connected peers.
    pub peers: u64,
    /// Those of them that have everything.
    pub seeds: u64,
    /// Whether it is paused.
    pub paused: bool,
    /// Whether all that is wanted is here.
    pub completed: bool,
    /// When it was added.
    pub added_at: i64,
    /// Its category.
    pub category_id: Option<i64>,
    /// Its tags.
    pub tags: Vec<Tag>,
    /// Its place in the queue.
    pub queue_position: i64,
    /// Whether it runs regardless of the queue.
    pub force_start: bool,
    /// Whether pieces are fetched in order.
    pub sequential: bool,
    /// Whether it waits in the queue.
    pub queued: bool,
    /// Whether its data is being checked.
    pub verifying: bool,
    /// Whether its files have vanished.
    pub files_missing: bool,
    /// What the user may do with it.
    pub access: Access,
}

/// A label on a torrent.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Tag {
    /// Its number.
    pub id: i64,
    /// Its text.
    pub name: String,
    /// A CSS colour.
    pub color: String,
}

/// A user's grant on a torrent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Access {
    /// May do anything.
    Owner,
    /// May change it.
    Editor,
    /// May look.
    #[default]
    Viewer,
}

/// The status bar's counters.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// All torrents.
    pub total_torrents: u64,
    /// Those neither paused nor completed.
    pub active_torrents: u64,
    /// Those completed, paused or not.
    pub seeding_torrents: u64,
    /// The sum of their download rates.
    pub total_download_rate: u64,
    /// The sum of their upload rates.
    pub total_upload_rate: u64,
    /// The sum of their peers.
    pub total_peers: u64,
}

impl Stats {
    /// The counters for these torrents.
    pub fn of(torrents: &[Torrent]) -> Self {
        let sum = |of: fn(&Torrent) -> u64| torrents.iter().map(of).fold(0, u64::saturating_add);
        Self {
            total_torrents: sum(|_| 1),
            active_torrents: sum(|torrent| (!torrent.paused && !torrent.completed).into()),
            seeding_torrents: sum(|torrent| torrent.completed.into()),
            total_download_rate: sum(|torrent| torrent.download_rate),
            total_upload_rate: sum(|torrent| torrent.upload_rate),
            total_peers: sum(|torrent| torrent.peers),
        }
    }
}
