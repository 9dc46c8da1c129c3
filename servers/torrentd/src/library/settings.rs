//! What clients set: pauses, priorities, throttles and paths.

use isogloss_synapse::CommandError;

use super::Library;
use super::error::Outcome;
use crate::store::{Both, DaemonRecord, NORMAL_PRIORITY, TorrentRecord};

/// What is `None` stays as it is.
pub(crate) struct Settings {
    pub(crate) path: Option<String>,
    pub(crate) priority: Option<u8>,
    pub(crate) throttle: Both<Option<Option<i64>>>,
}

impl Library {
    /// Resuming also tries again after an error.
    pub(crate) async fn set_paused(&mut self, id: &str, paused: bool) -> Outcome {
        let has_failed = self.get(id)?.seen.error.is_some();
        let change = |record: &mut TorrentRecord| {
            record.paused = paused;
            record.has_never_run &= paused;
        };
        if self.edit(id, change).await? || (has_failed && !paused) {
            match !paused && self.get(id)?.has_changed_on_disk() {
                true => self.reload(id).await,
                false => self.adjust(id).await,
            }
        }
        Ok(())
    }

    pub(crate) async fn set_file_priority(
        &mut self,
        id: &str,
        file: usize,
        priority: u8,
    ) -> Outcome {
        let change = |record: &mut TorrentRecord| {
            record.skipped.remove(&file);
            record.priorities.remove(&file);
            match priority {
                0 => record.skipped.extend([file]),
                NORMAL_PRIORITY => {}
                _ => record.priorities.extend([(file, priority)]),
            }
        };
        if self.edit(id, change).await? {
            if let Some(torrent) = self.torrents.get_mut(id) {
                torrent.standing.start_over();
            }
            self.adjust(id).await;
        }
        Ok(())
    }

    pub(crate) async fn set_throttle(&mut self, wanted: Both<Option<Option<i64>>>) -> Outcome {
        let daemon = DaemonRecord {
            throttle: throttled(self.daemon.throttle, wanted),
            ..self.daemon.clone()
        };
        self.write(vec![daemon.put()]).await?;
        self.engine.set_throttle(daemon.throttle);
        self.daemon = daemon;
        Ok(())
    }

    pub(crate) async fn configure(&mut self, id: &str, settings: Settings) -> Outcome {
        let record = &self.get(id)?.record;
        let (wanted, global) = (settings.throttle, self.daemon.throttle);
        let escapes = |wanted, global: Option<i64>| wanted == Some(Some(-1)) && global > Some(0);
        if escapes(wanted.up, global.up) || escapes(wanted.down, global.down) {
            return Err(CommandError::denied(
                "the engine cannot exempt a torrent from the server's throttle",
            ));
        }
        let throttle = throttled(record.throttle, wanted);
        let path = settings.path.map(|path| self.relative(&path)).transpose()?;
        let path = path.filter(|path| *path != record.path);
        let needs_reload = path.is_some() || throttle != record.throttle;
        let change = |record: &mut TorrentRecord| {
            record.throttle = throttle;
            record.priority = settings.priority.unwrap_or(record.priority);
        };
        match path {
            Some(path) => self.move_to(id, path, change).await?,
            None => drop(self.edit(id, change).await?),
        }
        if needs_reload {
            self.reload(id).await;
        }
        Ok(())
    }
}

fn throttled(now: Both<Option<i64>>, wanted: Both<Option<Option<i64>>>) -> Both<Option<i64>> {
    Both {
        up: wanted.up.unwrap_or(now.up),
        down: wanted.down.unwrap_or(now.down),
    }
}
