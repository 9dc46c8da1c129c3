//! Filling the table from published events.

use std::time::Instant;

use isogloss_core::storage::StorageError;
use isogloss_core::{Event, Message, Op, Skip};
use serde_json::{Map, Value};

use crate::InvalidResource;
use crate::dialect::{NAME, Shared};
use crate::encode::{self, Updates};
use crate::table::schema::USER_DATA;
use crate::table::{Draft, Id, Row, Turn};
use crate::wire::{Kind, ServerMessage};

/// An event that is meant for the table.
struct Edit<'a> {
    event: &'a Event,
    kind: Kind,
    data: Result<Map<String, Value>, InvalidResource>,
}

/// The most data that is decoded at a time, and so the most that an event may have. Decoded, JSON
/// can take eighty times its size.
const MAX_DATA_BYTES: usize = 2 << 20;

pub(crate) async fn absorb(shared: &Shared, mut events: &[Event]) -> Result<(), StorageError> {
    while !events.is_empty() {
        let mut bytes = 0;
        let fitting = events.iter().take_while(|event| {
            bytes += event.data().map_or(0, |data| data.as_str().len());
            bytes <= MAX_DATA_BYTES
        });
        let (run, rest) = events.split_at(fitting.count().max(1));
        absorb_run(shared, run).await?;
        events = rest;
    }
    Ok(())
}

async fn absorb_run(shared: &Shared, events: &[Event]) -> Result<(), StorageError> {
    let edits: Vec<_> = events
        .iter()
        .filter_map(|event| Edit::new(shared, event))
        .collect();
    if edits.is_empty() {
        return Ok(());
    }
    let started = Instant::now();
    let is_shared = edits.iter().all(|edit| edit.turn() == Turn::Shared);
    let turn = if is_shared { Turn::Shared } else { Turn::Alone };
    let mut skipped = Vec::new();
    let apply = |draft: &mut Draft<'_>| {
        skipped.extend(
            edits
                .iter()
                .filter_map(|edit| Some((edit.event, edit.apply(draft).err()?))),
        );
        Ok(())
    };
    shared
        .resources
        .edit(turn, apply)
        .await
        .map_err(|error| error.into_storage())?;
    shared.hub.count_latency(NAME, started.elapsed());
    for (event, error) in skipped {
        shared.hub.report_skip(NAME, event, cause(&error));
        tracing::warn!(
            topic = event.topic(),
            id = event.id(),
            field = error.field(),
            reason = error.to_string(),
            "Synapse skipped an event"
        );
    }
    Ok(())
}

/// What a subscriber to the resource would get, or for a removal a filter with the serial 0.
pub(crate) fn preview(shared: &Shared, event: &Event) -> Result<Message, Skip> {
    let not_ours = Skip::new("not a create, update or delete of one of this tenant's resources");
    let edit = Edit::new(shared, event).ok_or(not_ours)?;
    let state = shared.resources.state().read();
    let mut draft = Draft::new(&state);
    let id = edit.apply(&mut draft).map_err(|error| cause(&error))?;
    let Some(row) = draft.get(&id) else {
        let (serial, ids) = (0, vec![id.to_string()]);
        return Ok(encode::json(&ServerMessage::ResourcesRemoved { serial, ids }).into());
    };
    let user_data = Some(draft.user_data(&id).into());
    let row = Row::new(id, row.kind, row.cells.clone(), user_data);
    let mut updates = Updates::new(None);
    if event.op() == Op::Create {
        updates.push(row.complete());
    } else {
        let bit = |name: &String| match name.as_str() {
            "user_data" => USER_DATA,
            "modified" => 0,
            name => row.kind.schema().bit(name),
        };
        let named = edit.data.iter().flat_map(Map::keys).map(bit).sum();
        row.entries(named, |entry| updates.push(entry));
    }
    Ok(updates.finish().into())
}

/// How many connections subscribe to the resource, or have a filter that it would join or leave.
pub(crate) fn reach(shared: &Shared, event: &Event) -> Option<usize> {
    let state = shared.resources.state().read();
    let mut draft = Draft::new(&state);
    let id = Edit::new(shared, event)?.apply(&mut draft).ok()?;
    let row = draft.get(&id);
    Some(state.watchers.concerned(&id, row, &state.rows))
}

fn cause(error: &InvalidResource) -> Skip {
    Skip::new(match error.field() {
        "to" => "every client sees the whole table, so `to` cannot be honoured",
        "id" => "the id is missing, unknown or that of another type",
        _ => "a field is missing, unknown or not of its type",
    })
}

impl<'a> Edit<'a> {
    fn new(shared: &Shared, event: &'a Event) -> Option<Self> {
        if event.op() == Op::Notify || event.tenant() != shared.tenant {
            return None;
        }
        let kind = Kind::named(event.topic())?;
        let data = event
            .data()
            .filter(|data| data.as_str().len() <= MAX_DATA_BYTES);
        let data = data.and_then(|data| data.decode().ok());
        let data =
            data.ok_or_else(|| InvalidResource::new("data", "must be an object of at most 2 MiB"));
        Some(Self { event, kind, data })
    }

    fn turn(&self) -> Turn {
        match (self.event.op(), &self.data) {
            (Op::Update, Ok(fields)) => Turn::for_update(fields),
            _ => Turn::Alone,
        }
    }

    /// Tells which resource it was.
    fn apply(&self, draft: &mut Draft<'_>) -> Result<Id, InvalidResource> {
        if self.event.audience().is_some() {
            let problem = "cannot be honoured, since every client sees the whole table";
            return Err(InvalidResource::new("to", problem));
        }
        let in_data = || self.data.as_ref().ok()?.get("id")?.as_str();
        let the_server = || draft.server_id().filter(|_| self.kind == Kind::Server);
        let id = self
            .event
            .id()
            .or_else(in_data)
            .map(Id::from)
            .or_else(the_server);
        let id = id.ok_or_else(|| InvalidResource::new("id", "is missing"))?;
        draft.check_kind(self.kind, &id)?;
        let data = self.data.as_ref().map_err(Clone::clone);
        match self.event.op() {
            Op::Create => draft.put(self.kind, &id, data?)?,
            Op::Delete => draft.remove(&id),
            _ => draft.update(&id, data?)?,
        }
        Ok(id)
    }
}
