//! Priorities. The engine has none, so it is kept from what has to wait.

use std::time::Duration;

use tokio::time::Instant;

use super::{Library, Run, Torrent};
use crate::engine::Task;

/// A torrent that gets less than this many bytes a second makes no other wait.
const BUSY_RATE: u64 = 16 << 10;

/// For how long a torrent or a file keeps its turn while it gets too little.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Standing {
    /// When it was last busy.
    busy_at: Option<Instant>,
    /// Whether a torrent of higher priority is.
    waits: bool,
    /// Since when it has had peers, and no data from them.
    starved_since: Option<Instant>,
    /// The priority whose files no peer would send. It holds up no others.
    given_up: Option<u8>,
}

impl Standing {
    pub(super) fn start_over(&mut self) {
        (self.starved_since, self.given_up) = (None, None);
    }
}

impl Library {
    pub(super) async fn schedule(&mut self) {
        let now = Instant::now();
        (self.torrents.values_mut()).for_each(|torrent| torrent.update_standing(now));
        let busy = self
            .torrents
            .values()
            .filter(|it| it.standing.busy_at.is_some());
        let leading = busy.map(|it| it.record.priority).max();
        for torrent in self.torrents.values_mut() {
            torrent.standing.waits =
                Some(torrent.record.priority) < leading && !torrent.is_finished();
        }
        let is_astray = |it: &Torrent| {
            it.seen.error.is_none()
                && matches!(&it.run, Run::Loaded(running) if (running.task.is_paused, running.task.floor) != it.turn())
        };
        for id in self.ids_where(is_astray) {
            self.adjust(&id).await;
        }
    }
}

impl Torrent {
    pub(super) fn task(&self) -> Task {
        let (is_paused, floor) = self.turn();
        let files = self.files().map(|(file, _)| file.index);
        let files = files
            .filter(|index| self.record.priority_of(*index) >= floor)
            .collect();
        Task {
            is_paused,
            floor,
            files,
        }
    }

    /// Whether it has to rest, and the lowest priority of a file that need not.
    fn turn(&self) -> (bool, u8) {
        let top = Some(self.top_priority()).filter(|top| Some(*top) != self.standing.given_up);
        (
            self.record.paused || self.standing.waits,
            top.unwrap_or(0).max(1),
        )
    }

    fn update_standing(&mut self, now: Instant) {
        let (rate, top) = (self.seen.meter.rate().down, self.top_priority());
        let (is_fetching, standing) = (top > 0 && !self.record.paused, &mut self.standing);
        standing.busy_at = (standing
            .busy_at
            .filter(|at| now - *at < PATIENCE && rate < BUSY_RATE))
        .or((rate >= BUSY_RATE).then_some(now))
        .filter(|_| is_fetching);
        let is_starved = is_fetching && rate == 0 && !self.seen.peers.is_empty();
        standing.starved_since = is_starved.then(|| standing.starved_since.unwrap_or(now));
        if standing
            .starved_since
            .is_some_and(|since| now - since >= PATIENCE)
        {
            standing.given_up = Some(top);
        }
    }
}
