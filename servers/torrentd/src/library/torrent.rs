//! One torrent: what clients want of it, and what the engine last said of it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::Meter;
use super::schedule::Standing;
use crate::disk::{Checking, Disk, Known};
use crate::engine::{Engine, Loaded, Progress, Resolving, Sample, Task};
use crate::metainfo::{FileInfo, Metainfo};
use crate::store::{Both, TorrentRecord};

pub(crate) struct Torrent {
    pub(crate) record: TorrentRecord,
    pub(crate) metainfo: Option<Arc<Metainfo>>,
    /// The record's `path`, made absolute.
    pub(crate) place: PathBuf,
    /// Its files, with links followed.
    pub(super) claims: BTreeSet<PathBuf>,
    pub(crate) seen: Seen,
    /// When it changed, if that is yet to be published.
    pub(crate) changed_at: Option<SystemTime>,
    pub(super) run: Run,
    pub(super) known: Known,
    /// What the store has of that.
    pub(super) saved: Known,
    /// Whether `known` has had every file that the daemon made. After a crash it lacks the last ones.
    pub(super) is_known_whole: bool,
    /// Whether a client has asked for a check of all, which has yet to end.
    pub(super) is_doubted: bool,
    /// Peers to try at the next load, beside those of the record.
    pub(super) found: Vec<SocketAddr>,
    pub(super) standing: Standing,
    /// The record holds figures that the store does not.
    pub(super) is_unsaved: bool,
    /// The connection numbers promised to peers that a client has added.
    pub(super) promised: BTreeMap<SocketAddr, u64>,
    next_connection: u64,
}

#[derive(Default)]
pub(super) enum Run {
    /// A paused magnet, or a torrent that could not be loaded.
    #[default]
    Idle,
    Resolving(Resolving),
    Checking(Checking),
    Loaded(Running),
}

pub(super) struct Running {
    pub(super) loaded: Loaded,
    pub(super) disk: Arc<Disk>,
    pub(super) task: Task,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Seen {
    pub(crate) is_checking: bool,
    pub(crate) error: Option<String>,
    pub(crate) pieces: Vec<u8>,
    pub(crate) meter: Meter,
    pub(crate) seeds: u32,
    pub(crate) peers: BTreeMap<SocketAddr, Peer>,
    file_bytes: Vec<u64>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Peer {
    pub(crate) connection: u64,
    pub(crate) client: String,
    pub(crate) meter: Meter,
}

impl Seen {
    /// The engine counts seeds but does not name them, so this is 1 if all peers are, and else 0.
    pub(crate) fn peer_progress(&self) -> u8 {
        (self.seeds as usize >= self.peers.len()).into()
    }
}

impl Torrent {
    pub(super) fn new(record: TorrentRecord, metainfo: Option<Metainfo>, root: &Path) -> Self {
        let now = SystemTime::now();
        // From the clock, so that no peer has the id, and the `user_data`, of one before a restart.
        let since_epoch = now
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let mut torrent = Self {
            is_known_whole: record.has_never_run,
            record,
            metainfo: metainfo.map(Arc::new),
            place: PathBuf::new(),
            claims: BTreeSet::new(),
            seen: Seen::default(),
            changed_at: Some(now),
            run: Run::Idle,
            known: Known::default(),
            saved: Known::default(),
            is_doubted: false,
            found: Vec::new(),
            standing: Standing::default(),
            is_unsaved: false,
            promised: BTreeMap::new(),
            next_connection: since_epoch.as_micros() as u64,
        };
        torrent.locate(root);
        torrent
    }

    pub(crate) fn name(&self) -> Option<&str> {
        let own = self.metainfo.as_ref().map(|metainfo| &*metainfo.name);
        own.or(self.record.name.as_deref())
    }

    /// Whether the engine would use a tracker at this position of the list.
    pub(crate) fn uses_tracker(&self, position: usize) -> bool {
        let metainfo = self.metainfo.as_ref();
        metainfo.is_none_or(|metainfo| position < metainfo.usable_trackers())
    }

    /// Without padding, as [`TorrentRecord::bytes_done`] is.
    pub(crate) fn size(&self) -> u64 {
        self.files().map(|(file, _)| file.size).sum()
    }

    /// Each file, with the bytes of it that are here.
    pub(crate) fn files(&self) -> impl Iterator<Item = (&FileInfo, u64)> {
        let files = self.metainfo.iter().flat_map(|metainfo| &metainfo.files);
        files.zip(
            self.seen
                .file_bytes
                .iter()
                .copied()
                .chain(std::iter::repeat(0)),
        )
    }

    /// Whether all files that are not skipped are here.
    pub(crate) fn is_finished(&self) -> bool {
        !self.seen.file_bytes.is_empty() && self.top_priority() == 0
    }

    /// The highest among the files that are not all here.
    pub(super) fn top_priority(&self) -> u8 {
        let unfinished = self.files().filter(|(file, done)| *done < file.size);
        let priorities = unfinished.map(|(file, _)| self.record.priority_of(file.index));
        priorities.max().unwrap_or(0)
    }

    /// The files that it may move and delete.
    pub(super) fn own_files(&self) -> Vec<&FileInfo> {
        let is_own = |index: &usize| {
            !self.record.foreign.contains(index)
                && (self.known.stamps.contains_key(index) || !self.is_known_whole)
        };
        let files = self.files().map(|(file, _)| file);
        files.filter(|file| is_own(&file.index)).collect()
    }

    pub(super) fn set_pieces(&mut self, pieces: Vec<u8>) {
        if let Some(metainfo) = self
            .metainfo
            .as_ref()
            .filter(|_| self.seen.pieces != pieces)
        {
            let done = |file: &FileInfo| metainfo.bytes_done(file, &pieces);
            self.seen.file_bytes = metainfo.files.iter().map(done).collect();
            self.record.bytes_done = self.seen.file_bytes.iter().sum();
            self.seen.pieces.clone_from(&pieces);
            // One that came whole with no change to it was the torrent's all along.
            let is_whole = |file: &FileInfo| file.size > 0 && done(file) == file.size;
            (self.record.foreign).retain(|index| !metainfo.file(*index).is_some_and(is_whole));
        }
        self.known.pieces = pieces;
    }

    pub(super) fn touch(&mut self) {
        self.changed_at = Some(SystemTime::now());
    }

    pub(super) fn promise_connection(&mut self, peer: SocketAddr) -> u64 {
        self.promised
            .retain(|peer, _| self.record.peers.contains(peer));
        self.next_connection += 1;
        *self.promised.entry(peer).or_insert(self.next_connection)
    }

    /// Asks the engine how things stand. With `tick`, the time since the last one, rates move on.
    pub(super) fn observe(&mut self, engine: &Engine, tick: Option<Duration>) {
        let Run::Loaded(Running { loaded, .. }) = &self.run else {
            return;
        };
        // Or clients would never hear of a short check.
        if self.seen.is_checking && self.changed_at.is_some() {
            return;
        }
        let before = self.seen.clone();
        match engine.sample(loaded) {
            Sample::Loading => {}
            Sample::Failed(error) => self.fail(error),
            Sample::Ready(progress) => self.take_in(progress),
        }
        if let Some(elapsed) = tick {
            let peers = self.seen.peers.values_mut().map(|peer| &mut peer.meter);
            peers
                .chain([&mut self.seen.meter])
                .for_each(|meter| meter.tick(elapsed));
        }
        if self.seen != before {
            self.is_unsaved = true;
            self.touch();
        }
    }

    pub(super) fn fail(&mut self, error: String) {
        if self.seen.error.is_none() {
            tracing::warn!(id = self.record.id(), error, "a torrent has stopped");
        }
        self.seen.error = Some(error);
        self.seen.is_checking = false;
        self.disconnect();
    }

    /// Notes that the engine has dropped the peers, and will count from zero.
    pub(super) fn disconnect(&mut self) {
        self.seen.meter = Meter::default();
        self.seen.seeds = 0;
        self.seen.peers.clear();
    }

    fn take_in(&mut self, progress: Progress) {
        let mut earlier = std::mem::take(&mut self.seen.peers);
        for sample in progress.peers {
            let mut peer = earlier.remove(&sample.address).unwrap_or_else(|| {
                self.next_connection += 1;
                let connection = self
                    .promised
                    .remove(&sample.address)
                    .unwrap_or(self.next_connection);
                Peer {
                    connection,
                    ..Peer::default()
                }
            });
            peer.client = sample.client;
            peer.meter.read(sample.transferred, &mut Both::default());
            self.seen.peers.insert(sample.address, peer);
        }
        self.seen
            .meter
            .read(progress.transferred, &mut self.record.transferred);
        self.seen.is_checking = false;
        self.seen.seeds = progress.seeds;
        self.set_pieces(progress.pieces);
        let completed_at = self.record.completed_at.unwrap_or_else(SystemTime::now);
        self.record.completed_at = self.is_finished().then_some(completed_at);
    }
}
