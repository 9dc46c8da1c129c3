//! Mosaic's frames and their payloads. All of them work with `serde_json`, for clients too.
//!
//! Times are Unix seconds, 0 when unknown. Sizes are bytes, rates are bytes a second, and
//! progress runs from 0 to 1. To make a payload, start from its `default()` and set fields.
//!
//! ```
//! use isogloss_mosaic::wire::{Frame, Stats};
//!
//! let text = r#"{"type":"stats:tick","payload":{"total_torrents":3}}"#;
//! assert!(matches!(Frame::parse(text)?, Some(Frame::Stats(Stats { total_torrents: 3, .. }))));
//! assert_eq!(Frame::parse(r#"{"type":"newer:thing","payload":1}"#)?, None);
//! # Ok::<(), isogloss_core::JsonError>(())
//! ```

use isogloss_core::{Event, Json, JsonError};
use serde::{Deserialize, Serialize};

pub(crate) const TORRENTS: &str = "torrents:tick";
pub(crate) const STATS: &str = "stats:tick";
pub(crate) const INSPECTOR: &str = "inspector:tick";
pub(crate) const UPDATE: &str = "update:available";
pub(crate) const DESCRIBED: [&str; 4] = [TORRENTS, STATS, INSPECTOR, UPDATE];

/// One message from the server.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "payload")]
#[non_exhaustive]
pub enum Frame {
    /// Every torrent that the user may see, the newest first.
    #[serde(rename = "torrents:tick")]
    Torrents(Vec<Torrent>),
    /// Sums over those torrents.
    #[serde(rename = "stats:tick")]
    Stats(Stats),
    /// The torrent that the user's inspector is focused on.
    #[serde(rename = "inspector:tick")]
    Inspector(Box<Detail>),
    /// A newer release exists.
    #[serde(rename = "update:available")]
    Update(UpdateInfo),
}

impl Frame {
    /// Reads a message. `None` is a type that is not known, which clients must ignore.
    pub fn parse(text: &str) -> Result<Option<Self>, JsonError> {
        #[derive(Deserialize)]
        struct Envelope {
            r#type: String,
        }

        let json = Json::parse(text)?;
        let is_known = DESCRIBED.contains(&&*json.decode::<Envelope>()?.r#type);
        is_known.then(|| json.decode()).transpose()
    }

    /// The event that, once published, reaches clients as this frame.
    pub fn to_event(&self) -> Event {
        let (event, payload) = match self {
            Self::Torrents(torrents) => (Event::new(TORRENTS), Json::encode(torrents)),
            Self::Stats(stats) => (Event::new(STATS), Json::encode(stats)),
            Self::Inspector(detail) => (
                Event::new(INSPECTOR).with_id(&detail.id),
                Json::encode(detail),
            ),
            Self::Update(update) => (Event::new(UPDATE), Json::encode(update)),
        };
        event.with_data(payload.expect("these types always serialise"))
    }
}

/// A row of the torrent list.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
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

/// One torrent, as the inspector shows it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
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
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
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

/// News of a release.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct UpdateInfo {
    /// True in a frame.
    pub available: bool,
    /// The release's version.
    pub latest_version: String,
    /// Where to get it.
    pub asset_url: String,
    /// The name of that file.
    pub asset_filename: String,
    /// When it was found.
    pub checked_at: i64,
    /// The running version.
    pub current_version: String,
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
