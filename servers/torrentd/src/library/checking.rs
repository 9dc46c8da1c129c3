//! Checks of torrents' data, and what follows from them.

use std::time::Duration;

use anyhow::{Context, Result};
use isogloss_synapse::CommandError;
use tokio::task::block_in_place;
use tokio::time::{Instant, timeout_at};

use super::error::{Outcome, unknown};
use super::{Library, Run, Torrent};
use crate::disk::Verdict;

/// How long a command waits to learn which files are a torrent's own.
const PATIENCE: Duration = Duration::from_secs(2);

impl Library {
    pub(crate) async fn validate(&mut self, id: &str) -> Outcome {
        if self.get(id)?.metainfo.is_none() {
            return Err(CommandError::invalid(
                "a magnet has nothing to validate yet",
            ));
        }
        self.unload(id).await;
        let torrent = self.torrents.get_mut(id).ok_or_else(|| unknown(id))?;
        (torrent.is_doubted, torrent.seen.is_checking) = (true, true);
        self.load(id).await;
        Ok(())
    }

    pub(crate) async fn recheck_changed(&mut self) {
        for id in self.ids_where(Torrent::has_changed_on_disk) {
            self.reload(&id).await;
        }
    }

    /// Loads the torrents whose checks have ended, and checks those that were disturbed as they came.
    pub(super) async fn follow_checks(&mut self) {
        let is_doubtful = |it: &Torrent| {
            it.changed_at.is_some()
                && matches!(&it.run, Run::Loaded(running) if it.is_finished() && running.disk.has_doubts())
        };
        for id in self.ids_where(is_doubtful) {
            self.reload(&id).await;
        }
        for id in self.ids_where(|it| matches!(&it.run, Run::Checking(check) if !check.is_empty()))
        {
            if self.await_verdict(&id, Instant::now()).await {
                self.load(&id).await;
            }
        }
    }

    /// Learns which files are a torrent's own, for a command that moves or deletes them.
    pub(super) async fn settle(&mut self, id: &str) {
        if self.get(id).is_ok_and(Torrent::has_changed_on_disk) {
            self.reload(id).await;
        }
        if self.await_verdict(id, Instant::now() + PATIENCE).await {
            self.load(id).await;
        }
    }

    /// Tells whether a check has ended well, so that the torrent is to be loaded.
    pub(super) async fn await_verdict(&mut self, id: &str, deadline: Instant) -> bool {
        let Some(Run::Checking(checking)) = self.torrents.get_mut(id).map(|it| &mut it.run) else {
            return false;
        };
        let Ok(verdict) = timeout_at(deadline, checking).await else {
            return false;
        };
        let accepted = async { self.accept(id, verdict??).await }.await;
        let Some(torrent) = self.torrents.get_mut(id) else {
            return false;
        };
        torrent.run = Run::Idle;
        torrent.touch();
        (accepted.map_err(|error| torrent.fail(format!("{error:#}")))).is_ok()
    }

    /// A file that the daemon did not make is foreign if it holds data, and no piece of it is right.
    pub(super) async fn accept(&mut self, id: &str, verdict: Verdict) -> Result<()> {
        let Verdict {
            known,
            changed,
            recognised,
            differing,
        } = verdict;
        let torrent = self.get(id)?;
        let mut foreign = torrent.record.foreign.clone();
        foreign.retain(|index| known.stamps.contains_key(index) && !recognised.contains(index));
        for index in changed.difference(&recognised) {
            let has_appeared = torrent.is_known_whole && !torrent.known.stamps.contains_key(index);
            if !differing.contains(index) {
                foreign.remove(index);
            } else if has_appeared {
                foreign.insert(*index);
            }
        }
        let mut doomed = differing
            .intersection(&changed)
            .filter(|it| !foreign.contains(it));
        if let Some(first) = doomed
            .next()
            .and_then(|it| torrent.metainfo.as_ref()?.file(*it))
        {
            let (file, others) = (&first.path, doomed.count());
            tracing::warn!(
                id,
                file,
                others,
                "a file holds data that is not right, and will be fetched over"
            );
        }
        self.edit(id, |record| record.foreign = foreign).await?;
        let torrent = self.torrents.get_mut(id).context("the torrent is gone")?;
        torrent.known.stamps = known.stamps;
        torrent.set_pieces(known.pieces);
        (torrent.is_known_whole, torrent.is_doubted) = (true, false);
        Ok(())
    }

    pub(super) fn ids_where(&self, is_wanted: impl Fn(&Torrent) -> bool) -> Vec<String> {
        let wanted = self.torrents.iter().filter(|(_, it)| is_wanted(it));
        wanted.map(|(id, _)| id.clone()).collect()
    }
}

impl Torrent {
    /// Of a torrent that could not be loaded, it may be so.
    pub(super) fn has_changed_on_disk(&self) -> bool {
        match &self.run {
            Run::Loaded(running) => block_in_place(|| running.disk.has_changed()),
            Run::Idle => self.metainfo.is_some(),
            Run::Resolving(_) | Run::Checking(_) => false,
        }
    }
}
