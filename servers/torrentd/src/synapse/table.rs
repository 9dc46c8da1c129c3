//! The library as Synapse's resources.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use isogloss_synapse::Resources;
use isogloss_synapse::wire::{self, Resource, Server, Status, Strategy};

use crate::library::{Library, Torrent};

const FREE_SPACE_INTERVAL: Duration = Duration::from_secs(10);

/// What the table holds, so that only differences are written to it.
#[derive(Default)]
pub(super) struct Published {
    server: Option<Server>,
    free_space_read_at: Option<Instant>,
    /// For each torrent, it and its files, peers and trackers, by id.
    torrents: HashMap<String, HashMap<String, Resource>>,
}

impl Published {
    pub(super) async fn update(&mut self, library: &mut Library, table: &Resources) {
        let removed = self
            .torrents
            .extract_if(|id, _| !library.torrents.contains_key(id));
        let mut gone: Vec<String> = removed.map(|(id, _)| id).collect();
        let mut batches = vec![vec![self.server(library).into()]];
        let offline = library.engine.is_offline();
        for (id, torrent) in &mut library.torrents {
            let Some(changed_at) = torrent.changed_at.take() else {
                continue;
            };
            let now: Vec<Resource> = resources(torrent, changed_at, offline).collect();
            let by_id = now
                .iter()
                .map(|resource| (resource.id().to_owned(), resource.clone()));
            let mut before = self
                .torrents
                .insert(id.clone(), by_id.collect())
                .unwrap_or_default();
            let differs =
                |resource: &Resource| before.remove(resource.id()).as_ref() != Some(resource);
            batches.push(now.into_iter().filter(differs).collect());
            gone.extend(before.into_keys());
        }
        let mut outcomes = vec![table.remove(gone).await];
        for batch in batches {
            outcomes.push(table.put(batch).await);
        }
        for error in outcomes.into_iter().filter_map(Result::err) {
            tracing::error!(%error, "cannot update Synapse's resources");
        }
    }

    fn server(&mut self, library: &Library) -> Server {
        let (daemon, rate, session) = (
            &library.daemon,
            library.meter.rate(),
            library.meter.counters(),
        );
        let server = self.server.get_or_insert_with(|| Server::new(&daemon.id));
        (server.rate_up, server.rate_down) = (rate.up, rate.down);
        (server.throttle_up, server.throttle_down) = (daemon.throttle.up, daemon.throttle.down);
        (server.transferred_up, server.transferred_down) =
            (daemon.transferred.up, daemon.transferred.down);
        (server.ses_transferred_up, server.ses_transferred_down) = (session.up, session.down);
        if self
            .free_space_read_at
            .is_none_or(|at| at.elapsed() >= FREE_SPACE_INTERVAL)
        {
            self.free_space_read_at = Some(Instant::now());
            server.free_space = fs4::available_space(&library.download_dir).unwrap_or(0);
        }
        server.clone()
    }
}

fn resources(
    torrent: &Torrent,
    modified: SystemTime,
    offline: bool,
) -> impl Iterator<Item = Resource> {
    let (record, id) = (&torrent.record, torrent.record.id());
    let hash = &record.info_hash;
    let files = torrent.files().map(|(info, done)| {
        let mut file = wire::File::new(wire::File::id_for(hash, &info.path), &id, &info.path);
        file.size = info.size;
        file.progress = if info.size == 0 {
            1.0
        } else {
            share(done, info.size)
        };
        file.availability = availability(torrent, file.progress);
        file.priority = record.priority_of(info.index);
        file.into()
    });
    let peers = torrent.seen.peers.iter().map(|(address, seen)| {
        let mut peer = wire::Peer::new(
            wire::Peer::id_for(hash, seen.connection),
            &id,
            address.to_string(),
        );
        (peer.rate_up, peer.rate_down) = (seen.meter.rate().up, seen.meter.rate().down);
        peer.availability = torrent.seen.peer_progress().into();
        peer.into()
    });
    let trackers = record.trackers.iter().enumerate().map(|(position, url)| {
        let mut tracker =
            wire::Tracker::new(wire::Tracker::id_for(hash, url.as_str()), &id, url.as_str());
        tracker.last_report = record.added_at;
        tracker.error = match torrent.uses_tracker(position) {
            true => offline.then(|| "not contacted: the daemon is offline".into()),
            false => Some("not contacted: a private torrent uses only its first tracker".into()),
        };
        tracker.into()
    });
    let children: Vec<Resource> = files.chain(peers).chain(trackers).collect();
    [summary(torrent, modified).into()]
        .into_iter()
        .chain(children)
}

fn summary(torrent: &Torrent, modified: SystemTime) -> wire::Torrent {
    let (record, seen, rate) = (&torrent.record, &torrent.seen, torrent.seen.meter.rate());
    let mut summary = wire::Torrent::new(record.id());
    summary.name = torrent.name().map(str::to_owned);
    summary.path = torrent.place.to_string_lossy().into();
    (summary.created, summary.modified) = (record.added_at, modified);
    (summary.status, summary.error) = (status(torrent), seen.error.clone());
    summary.progress = share(record.bytes_done, torrent.size());
    summary.availability = availability(torrent, summary.progress);
    (summary.strategy, summary.priority) = (Strategy::Sequential, record.priority);
    (summary.rate_up, summary.rate_down) = (rate.up, rate.down);
    (summary.throttle_up, summary.throttle_down) = (record.throttle.up, record.throttle.down);
    (summary.transferred_up, summary.transferred_down) =
        (record.transferred.up, record.transferred.down);
    summary.peers = seen.peers.len().try_into().unwrap_or(u16::MAX);
    summary.trackers = record.trackers.len().try_into().unwrap_or(u8::MAX);
    summary.tracker_urls = record
        .trackers
        .iter()
        .filter_map(|url| Some(url.host_str()?.into()))
        .collect();
    if let Some(metainfo) = &torrent.metainfo {
        (summary.creator, summary.comment) = (metainfo.creator.clone(), metainfo.comment.clone());
        summary.private = metainfo.private;
        summary.size = Some(metainfo.size);
        (summary.pieces, summary.piece_size) =
            (Some(metainfo.pieces.into()), Some(metainfo.piece_size));
        summary.files = metainfo.files.len().try_into().ok();
        let mut pieces = seen.pieces.clone();
        pieces.resize(metainfo.pieces.div_ceil(8) as usize, 0);
        summary.piece_field = STANDARD.encode(pieces);
    }
    summary
}

fn status(torrent: &Torrent) -> Status {
    let (seen, rate) = (&torrent.seen, torrent.seen.meter.rate());
    match () {
        () if torrent.record.paused => Status::Paused,
        () if seen.is_checking => Status::Hashing,
        () if seen.error.is_some() => Status::Error,
        () if torrent.metainfo.is_none() => Status::Magnet,
        () if torrent.is_finished() && rate.up > 0 => Status::Seeding,
        () if torrent.is_finished() => Status::Idle,
        () if rate.down > 0 => Status::Leeching,
        () => Status::Pending,
    }
}

/// A lower bound: the engine tells how many peers have everything, but not what the others have.
fn availability(torrent: &Torrent, own: f32) -> f32 {
    if torrent.seen.seeds > 0 { 1.0 } else { own }
}

/// Never rounded up to 1, which is what makes a file downloadable.
fn share(done: u64, size: u64) -> f32 {
    let share = (done as f64 / size.max(1) as f64) as f32;
    if done < size {
        share.min(1f32.next_down())
    } else {
        share.min(1.0)
    }
}
