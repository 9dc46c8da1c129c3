//! What outlives the process: one table, with the keys `daemon`, `torrent <id>`, `metainfo <id>`
//! and `pieces <id>`.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use isogloss_core::storage::{Change, Replica, StorageError, Table, TableSpec};
use isogloss_core::{Bytes, Hub, Secret};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::disk::Known;
use crate::metainfo::Naming;

/// Version 1 lacks `pieces <id>`, and the fields that have a default.
const FORMAT_VERSION: u32 = 2;

pub(crate) const NORMAL_PRIORITY: u8 = 3;

pub(crate) struct Store(Box<dyn Table>);

/// The table's content at the start.
pub(crate) struct Saved {
    pub(crate) daemon: DaemonRecord,
    /// Each with its `.torrent` file, unless it is a magnet that has none yet.
    pub(crate) torrents: Vec<(TorrentRecord, Option<Bytes>, Known)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct DaemonRecord {
    /// Synapse's id of the server.
    pub(crate) id: String,
    pub(crate) password_hash: String,
    pub(crate) throttle: Both<Option<i64>>,
    pub(crate) transferred: Both<u64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct TorrentRecord {
    #[serde(with = "hex")]
    pub(crate) info_hash: [u8; 20],
    /// What a magnet link calls it.
    pub(crate) name: Option<String>,
    /// The directory that holds its file, or its directory, relative to the download directory.
    pub(crate) path: PathBuf,
    /// Set during a move, so that one which a crash interrupts is finished. Relative too.
    pub(crate) moving_from: Option<PathBuf>,
    /// Indexes of the files that were another torrent's when this one was imported.
    pub(crate) borrowed: BTreeSet<usize>,
    /// Indexes of the files that were there before, and have yet to prove that they are this torrent's.
    #[serde(default)]
    pub(crate) foreign: BTreeSet<usize>,
    #[serde(default)]
    pub(crate) naming: Naming,
    pub(crate) paused: bool,
    /// Whether it has been paused ever since it was added, so that no file can be of its making.
    #[serde(default)]
    pub(crate) has_never_run: bool,
    #[serde(default = "normal_priority")]
    pub(crate) priority: u8,
    /// By index, of the files that are neither normal nor skipped.
    #[serde(default)]
    pub(crate) priorities: BTreeMap<usize, u8>,
    /// Indexes of files.
    pub(crate) skipped: BTreeSet<usize>,
    pub(crate) trackers: Vec<Url>,
    /// Those that clients have added, the latest last.
    pub(crate) peers: Vec<SocketAddr>,
    pub(crate) throttle: Both<Option<i64>>,
    pub(crate) transferred: Both<u64>,
    /// Shown until the data has been checked.
    pub(crate) bytes_done: u64,
    pub(crate) added_at: SystemTime,
    pub(crate) completed_at: Option<SystemTime>,
}

/// A figure for each direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Both<T> {
    pub(crate) up: T,
    pub(crate) down: T,
}

/// Collects the content at the start. Later changes are the library's own, and it knows them.
struct Loader(Mutex<Option<HashMap<String, Bytes>>>);

impl Store {
    pub(crate) async fn open(hub: &Hub) -> Result<(Self, Saved)> {
        let loader = Arc::new(Loader(Mutex::new(Some(HashMap::new()))));
        let spec = TableSpec::durable("torrentd", FORMAT_VERSION);
        let table = hub.storage().open(spec, loader.clone()).await?;
        let rows = loader.0.lock().take().unwrap_or_default();
        let damaged = |key: &str| format!("the stored `{key}` cannot be read");
        let daemon = rows
            .get("daemon")
            .map(|json| serde_json::from_slice(json))
            .transpose();
        let daemon = daemon
            .context(damaged("daemon"))?
            .unwrap_or_else(DaemonRecord::new);
        let mut torrents = Vec::new();
        for (key, json) in &rows {
            if let Some(id) = key.strip_prefix("torrent ") {
                let record = serde_json::from_slice(json).context(damaged(key))?;
                // Without it, the data is checked.
                let known = rows.get(&format!("pieces {id}"));
                let known = known.and_then(|json| serde_json::from_slice(json).ok());
                let metainfo = rows.get(&format!("metainfo {id}")).cloned();
                torrents.push((record, metainfo, known.unwrap_or_default()));
            }
        }
        Ok((Self(table), Saved { daemon, torrents }))
    }

    pub(crate) async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        self.0.write(changes).await
    }
}

impl DaemonRecord {
    fn new() -> Self {
        let random = hex::encode(Secret::random().expose());
        Self {
            id: format!("{}-{}", env!("CARGO_PKG_VERSION"), &random[..15]),
            password_hash: String::new(),
            throttle: Both::default(),
            transferred: Both::default(),
        }
    }

    pub(crate) fn put(&self) -> Change {
        Change::put("daemon", serde_json::json!(self).to_string())
    }
}

impl TorrentRecord {
    pub(crate) fn new(info_hash: [u8; 20], path: PathBuf, paused: bool) -> Self {
        Self {
            info_hash,
            name: None,
            path,
            moving_from: None,
            borrowed: BTreeSet::new(),
            foreign: BTreeSet::new(),
            naming: Naming::Utf8,
            paused,
            has_never_run: paused,
            priority: NORMAL_PRIORITY,
            priorities: BTreeMap::new(),
            skipped: BTreeSet::new(),
            trackers: Vec::new(),
            peers: Vec::new(),
            throttle: Both::default(),
            transferred: Both::default(),
            bytes_done: 0,
            added_at: SystemTime::now(),
            completed_at: None,
        }
    }

    /// The info hash as Synapse spells it.
    pub(crate) fn id(&self) -> String {
        hex::encode_upper(self.info_hash)
    }

    pub(crate) fn put(&self) -> Change {
        Change::put(
            format!("torrent {}", self.id()),
            serde_json::json!(self).to_string(),
        )
    }

    pub(crate) fn put_metainfo(&self, metainfo: Bytes) -> Change {
        Change::put(format!("metainfo {}", self.id()), metainfo)
    }

    pub(crate) fn put_pieces(&self, known: &Known) -> Change {
        Change::put(
            format!("pieces {}", self.id()),
            serde_json::json!(known).to_string(),
        )
    }

    /// 0 if it is skipped.
    pub(crate) fn priority_of(&self, file: usize) -> u8 {
        match self.priorities.get(&file) {
            _ if self.skipped.contains(&file) => 0,
            priority => priority.copied().unwrap_or(NORMAL_PRIORITY),
        }
    }

    pub(crate) fn delete(&self) -> Vec<Change> {
        ["torrent", "metainfo", "pieces"]
            .map(|kind| Change::delete(format!("{kind} {}", self.id())))
            .into()
    }
}

impl Replica for Loader {
    fn apply(&self, changes: &[Change]) {
        if let Some(rows) = &mut *self.0.lock() {
            rows.extend(
                changes
                    .iter()
                    .filter_map(|change| Some((change.key().into(), change.value()?.clone()))),
            );
        }
    }
}

fn normal_priority() -> u8 {
    NORMAL_PRIORITY
}
