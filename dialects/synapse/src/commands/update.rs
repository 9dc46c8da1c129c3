//! `UPDATE_RESOURCE`: settings go to the backend, and `user_data` is the dialect's own.

use super::{Commands, Outcome};
use crate::encode::Updates;
use crate::table::schema::{ALL_FIELDS, Fields, USER_DATA};
use crate::table::{Cell, Draft, Row, Turn, parse_patch, to_object, user_data};
use crate::wire::{ErrorKind, Kind, ResourceUpdate};
use crate::{CommandError, WriteError};

impl Commands<'_> {
    pub(crate) async fn update(&self, mut update: ResourceUpdate) -> Outcome {
        let before = self.snapshot(&update.id)?;
        if update.kind.is_some_and(|kind| kind != before.kind) {
            let reason = format!("{} is a {}", before.id, before.kind.name());
            return Err(CommandError::new(ErrorKind::InvalidResource, reason));
        }
        let patch = update.user_data.take();
        let mut update = applicable(update, &before);
        if let Some(path) = update.path.take() {
            update.path = Some(self.confine(path).await?);
        }

        // All is checked before the backend acts, so that a refusal leaves nothing half done.
        let mut fields = to_object(&update).map_err(WriteError::from)?;
        let settings = parse_patch(before.kind, &before.id, &fields).map_err(WriteError::from)?;
        let mut given: Fields = settings.iter().map(|(at, _)| 1 << at).sum();
        if let Some(patch) = patch {
            user_data::merged(before.user_data(), &patch).map_err(WriteError::from)?;
            fields.insert("user_data".into(), patch);
            given |= USER_DATA;
        }

        let _hold = self.outlet.hold(&before.id);
        if !settings.is_empty() {
            self.shared.backend().update(&self.call(), &update).await?;
        }
        let write = |draft: &mut Draft<'_>| {
            let Some(now) = draft.get(&before.id) else {
                return Ok(());
            };
            // What the backend has written meanwhile stands.
            fields.retain(|name, _| now.cell(name) == before.cell(name));
            draft.update(&before.id, &fields)
        };
        self.shared.resources.edit(Turn::Alone, write).await?;
        self.confirm(&before.id, given)
    }

    fn snapshot(&self, id: &str) -> Result<Row, CommandError> {
        let state = self.shared.resources.state().read();
        let row = state.rows.get(id).map(|row| row.patched(Vec::new()));
        row.ok_or_else(|| CommandError::unknown(id))
    }

    /// Sends the present value of the fields that were given, in place of a push of them.
    fn confirm(&self, id: &str, given: Fields) -> Outcome {
        let state = self.shared.resources.state().read();
        let row = state
            .rows
            .get(id)
            .ok_or_else(|| CommandError::unknown(id))?;
        let sent = match row.kind.schema().groups_for(given).as_deref() {
            Some([group]) => *group,
            // receptor reads a server's entry only if its message has no other.
            Some(groups @ [_, ..]) if row.kind != Kind::Server => groups.iter().sum(),
            _ => ALL_FIELDS,
        };
        let mut updates = Updates::new(Some(self.serial));
        row.entries(sent, |entry| updates.push(entry));
        self.outlet.unmark(id, sent);
        self.outlet.peer().send(updates.finish());
        Ok(())
    }
}

/// Leaves out what does not apply. sycli sends every key each time, and its null throttles must
/// not turn a change of tags into a command for the backend.
fn applicable(update: ResourceUpdate, row: &Row) -> ResourceUpdate {
    let is_torrent = row.kind == Kind::Torrent;
    let throttle = |name, given: Option<Option<i64>>| {
        let current = row.cell(name)?;
        given.filter(|limit| limit.is_some() || *current != Cell::Null)
    };
    ResourceUpdate {
        kind: Some(row.kind),
        path: update.path.filter(|_| is_torrent),
        priority: update
            .priority
            .filter(|_| is_torrent || row.kind == Kind::File),
        strategy: update.strategy.filter(|_| is_torrent),
        throttle_up: throttle("throttle_up", update.throttle_up),
        throttle_down: throttle("throttle_down", update.throttle_down),
        ..update
    }
}
