//! The library as Mosaic's ticks.

mod routes;

use std::time::{SystemTime, UNIX_EPOCH};

use isogloss_core::{BoxError, Principal, async_trait};
use isogloss_mosaic::TickSource;
use isogloss_mosaic::wire::{self, Access, Detail, Focus, Priority};

pub(crate) use routes::routes;

use crate::library::{Library, SharedLibrary, Torrent};
use crate::metainfo::magnet_link;

#[derive(Clone)]
pub(crate) struct Source(pub(crate) SharedLibrary);

#[async_trait]
impl TickSource for Source {
    async fn torrents(&self, _: &Principal) -> Result<Vec<wire::Torrent>, BoxError> {
        Ok(list(&*self.0.lock().await))
    }

    async fn detail(&self, _: &Principal, focus: &Focus) -> Result<Option<Detail>, BoxError> {
        Ok(detail(&*self.0.lock().await, &focus.id, |tab| {
            focus.shows(tab)
        }))
    }
}

/// The newest first, and then by id.
fn list(library: &Library) -> Vec<wire::Torrent> {
    let mut rows: Vec<_> = library.torrents.values().map(row).collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.added_at));
    rows
}

fn row(torrent: &Torrent) -> wire::Torrent {
    let (record, seen, rate) = (&torrent.record, &torrent.seen, torrent.seen.meter.rate());
    let mut row = wire::Torrent::default();
    row.id = hex::encode(record.info_hash);
    row.name = torrent.name().unwrap_or(&row.id).into();
    row.magnet = magnet_link(record.info_hash, torrent.name(), &record.trackers);
    row.save_path = torrent.place.to_string_lossy().into();
    (row.bytes_done, row.total_bytes) = (record.bytes_done, torrent.size());
    row.progress = ratio(row.bytes_done, row.total_bytes);
    (row.upload_rate, row.download_rate) = (rate.up, rate.down);
    (row.peers, row.seeds) = (seen.peers.len() as u64, seen.seeds.into());
    (row.paused, row.completed, row.verifying) =
        (record.paused, torrent.is_finished(), seen.is_checking);
    row.added_at = seconds(record.added_at);
    row.sequential = true;
    row.access = Access::Owner;
    row
}

fn detail(library: &Library, id: &str, shows: impl Fn(&str) -> bool) -> Option<Detail> {
    let torrent = library.torrents.get(&id.to_ascii_uppercase())?;
    let (record, row) = (&torrent.record, row(torrent));
    let mut detail = Detail::default();
    // As the client spelt it, since a tick goes to those whose focus has the same id.
    detail.id = id.into();
    (detail.name, detail.magnet, detail.save_path) = (row.name, row.magnet, row.save_path);
    (detail.total_bytes, detail.bytes_done, detail.progress) =
        (row.total_bytes, row.bytes_done, row.progress);
    (detail.total_up, detail.total_down) = (record.transferred.up, record.transferred.down);
    detail.ratio = ratio(detail.total_up, detail.total_down);
    (detail.peers, detail.seeds) = (row.peers, row.seeds);
    (detail.added_at, detail.completed_at) = (row.added_at, record.completed_at.map(seconds));
    (detail.paused, detail.completed) = (row.paused, row.completed);
    detail.files = shows("files").then(|| files(torrent));
    detail.peers_list = shows("peers").then(|| peers(torrent));
    detail.trackers = shows("trackers").then(|| trackers(torrent, library.engine.is_offline()));
    Some(detail)
}

fn files(torrent: &Torrent) -> Vec<wire::File> {
    let files = torrent.files().map(|(info, done)| {
        let mut file = wire::File::default();
        (file.index, file.path) = (info.index as u64, info.path.clone());
        (file.size, file.bytes_done, file.progress) = (info.size, done, ratio(done, info.size));
        file.priority = match torrent.record.priority_of(info.index) {
            0 => Priority::Skip,
            1..=3 => Priority::Normal,
            4 => Priority::High,
            _ => Priority::Max,
        };
        file
    });
    files.collect()
}

fn peers(torrent: &Torrent) -> Vec<wire::Peer> {
    let peers = torrent.seen.peers.iter().map(|(address, seen)| {
        let mut peer = wire::Peer::default();
        (peer.ip, peer.port, peer.client) = (
            address.ip().to_string(),
            address.port(),
            seen.client.clone(),
        );
        (peer.upload_rate, peer.download_rate) = (seen.meter.rate().up, seen.meter.rate().down);
        peer.progress = torrent.seen.peer_progress().into();
        peer
    });
    peers.collect()
}

fn trackers(torrent: &Torrent, offline: bool) -> Vec<wire::Tracker> {
    let trackers = torrent.record.trackers.iter().map(|url| {
        let mut tracker = wire::Tracker::default();
        tracker.url = url.to_string();
        tracker.status = if offline { "Offline" } else { "Unknown" }.into();
        tracker
    });
    trackers.collect()
}

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 {
        0.0
    } else {
        part as f64 / whole as f64
    }
}

fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_secs() as i64)
}
