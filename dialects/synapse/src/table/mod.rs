//! The table of resources, and the ways to change it.

mod cell;
mod draft;
mod key;
mod row;
mod rows;
pub(crate) mod schema;
mod state;
pub(crate) mod user_data;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use isogloss_core::storage::{Replica, Storage, StorageError, Table, TableSpec};
use parking_lot::RwLock;
use serde::Serialize;
use serde_json::{Map, Value};

pub(crate) use cell::Cell;
use draft::DEFAULT_SERVER_ID;
pub(crate) use draft::Draft;
pub(crate) use row::{Row, parse_patch};
pub(crate) use rows::Rows;
pub(crate) use state::State;
use state::{Live, ResourceReplica, UserDataReplica};

use crate::wire::{Kind, Resource, Server};
use crate::{InvalidResource, WriteError};

pub(crate) type Id = Arc<str>;

const FORMAT_VERSION: u32 = 1;

/// The resources that clients see. Cloning is cheap.
///
/// Write what is true now, as often as you like: clients are sent only what differs, and no write
/// waits for a client. A write that has returned is as durable as the hub's storage.
///
/// There is always exactly one server resource. A default stands in until you put your own.
#[derive(Clone)]
pub struct Resources(Arc<Inner>);

struct Inner {
    live: Arc<Live>,
    resources: Box<dyn Table>,
    user_data: Box<dyn Table>,
    /// Held from reading the table to having changed it. Edits that only set fields share it, so
    /// that the storage can commit them together.
    turn: tokio::sync::RwLock<()>,
    /// Set when the start could not be stored, until a write has made up for it.
    is_default_server_unsaved: AtomicBool,
}

/// What an edit needs of other edits that are under way on this node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Turn {
    /// It only sets fields other than `user_data`.
    Shared,
    Alone,
}

impl Resources {
    /// Adds resources, or replaces those with the same ids. If one is invalid, none is written.
    ///
    /// The `user_data` that a resource has in the table stays as it is.
    pub async fn put(
        &self,
        resources: impl IntoIterator<Item = impl Into<Resource>>,
    ) -> Result<(), WriteError> {
        let resources: Vec<Resource> = resources.into_iter().map(Into::into).collect();
        let put = |draft: &mut Draft<'_>| {
            let mut resources = resources.iter();
            resources.try_for_each(|new| draft.put(new.kind(), new.id(), &to_object(new)?))
        };
        self.edit(Turn::Alone, put).await
    }

    /// Sets some of a resource's fields, given as anything that serialises to a JSON object.
    /// A `user_data` among them is a merge patch.
    pub async fn update(&self, id: &str, fields: impl Serialize) -> Result<(), WriteError> {
        let fields = to_object(&fields)?;
        let turn = Turn::for_update(&fields);
        self.edit(turn, |draft| draft.update(id, &fields)).await
    }

    /// Removes resources with their `user_data`, and torrents with their files, peers and
    /// trackers. Unknown ids are passed over.
    pub async fn remove(
        &self,
        ids: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<(), WriteError> {
        let ids: Vec<String> = ids.into_iter().map(Into::into).collect();
        let remove = |draft: &mut Draft<'_>| {
            ids.iter().for_each(|id| draft.remove(id));
            Ok(())
        };
        self.edit(Turn::Alone, remove).await
    }

    /// The resource with this id.
    pub fn get(&self, id: &str) -> Option<Resource> {
        self.state().read().rows.get(id).map(Row::to_resource)
    }

    /// The ids of all resources of a kind.
    pub fn ids(&self, kind: Kind) -> Vec<String> {
        let state = self.state().read();
        state
            .rows
            .of_kind(kind)
            .map(|row| row.id.to_string())
            .collect()
    }

    /// The ids of a torrent's files, peers and trackers.
    pub fn children(&self, torrent_id: &str) -> Vec<String> {
        let state = self.state().read();
        let children = state.rows.children(torrent_id);
        children.map(|row| row.id.to_string()).collect()
    }

    /// Opens the tables. With `in_memory`, resources are kept there and not in `storage`.
    pub(crate) async fn open(
        storage: &dyn Storage,
        in_memory: Option<&dyn Storage>,
        tenant: &str,
    ) -> Result<Self, StorageError> {
        let spec = |name| TableSpec::durable(format!("synapse-{name}-{tenant}"), FORMAT_VERSION);
        let live = Arc::<Live>::default();
        let replica = Arc::new(UserDataReplica(live.clone()));
        let user_data = storage.open(spec("user-data"), replica).await?;
        let replica = Arc::new(ResourceReplica(live.clone()));
        let resources = in_memory
            .unwrap_or(storage)
            .open(spec("resources"), replica);
        let table = Self(Arc::new(Inner {
            live,
            resources: resources.await?,
            user_data,
            turn: tokio::sync::RwLock::default(),
            is_default_server_unsaved: AtomicBool::new(false),
        }));
        let start = |draft: &mut Draft<'_>| {
            if in_memory.is_none() {
                // A crash in the middle of a removal leaves some.
                draft.drop_orphaned_user_data();
            }
            restart_default_server(draft)
        };
        if let Err(error) = table.edit(Turn::Alone, start).await {
            tracing::warn!(%error, "Synapse's table cannot be written, and is served as it is");
            table.start_unsaved().map_err(StorageError::failed)?;
        }
        Ok(table)
    }

    /// Gives this node its default server, and that a new download token, without the storage.
    fn start_unsaved(&self) -> Result<(), InvalidResource> {
        let state = self.state().read();
        let mut draft = Draft::new(&state);
        restart_default_server(&mut draft)?;
        let (changes, _) = draft.finish()?;
        drop(state);
        ResourceReplica(Arc::clone(&self.0.live)).apply(&changes);
        self.0.is_default_server_unsaved.store(true, Relaxed);
        Ok(())
    }

    pub(crate) fn state(&self) -> &RwLock<State> {
        &self.0.live.state
    }

    /// Stores what `edit` does to the draft, unless it fails.
    pub(crate) async fn edit(
        &self,
        turn: Turn,
        edit: impl FnOnce(&mut Draft<'_>) -> Result<(), InvalidResource>,
    ) -> Result<(), WriteError> {
        // On a table that is behind, a change could pass for none, or a resource for unknown.
        match turn {
            Turn::Shared => self.0.resources.catch_up().await?,
            Turn::Alone => {
                tokio::try_join!(self.0.resources.catch_up(), self.0.user_data.catch_up())?;
            }
        }
        let _held = match turn {
            Turn::Shared => (Some(self.0.turn.read().await), None),
            Turn::Alone => (None, Some(self.0.turn.write().await)),
        };
        let (resources, user_data) = {
            let state = self.state().read();
            let mut draft = Draft::new(&state);
            edit(&mut draft)?;
            if self.0.is_default_server_unsaved.load(Relaxed) {
                draft.save_default_server();
            }
            draft.finish()?
        };
        if !resources.is_empty() {
            self.0.resources.write(resources).await?;
            self.0.is_default_server_unsaved.store(false, Relaxed);
        }
        if !user_data.is_empty() {
            self.0.user_data.write(user_data).await?;
        }
        Ok(())
    }

    /// Waits until a resource exists.
    pub(crate) async fn arrival(&self, id: &str) {
        loop {
            let changed = self.0.live.changed.notified();
            if self.state().read().rows.get(id).is_some() {
                return;
            }
            changed.await;
        }
    }
}

impl fmt::Debug for Resources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resources").finish_non_exhaustive()
    }
}

impl Turn {
    pub(crate) fn for_update(fields: &Map<String, Value>) -> Self {
        if fields.contains_key("user_data") {
            Self::Alone
        } else {
            Self::Shared
        }
    }
}

pub(crate) fn to_object(value: &impl Serialize) -> Result<Map<String, Value>, InvalidResource> {
    match serde_json::to_value(value) {
        Ok(Value::Object(fields)) => Ok(fields),
        Ok(_) => Err(InvalidResource::new("data", "must be an object")),
        Err(error) => Err(InvalidResource::new(
            "data",
            format!("is not JSON: {error}"),
        )),
    }
}

/// As in the original, a download token does not outlive the process that made it.
fn restart_default_server(draft: &mut Draft<'_>) -> Result<(), InvalidResource> {
    if draft.get(DEFAULT_SERVER_ID).is_none() {
        return Ok(());
    }
    let mut fields = to_object(&Server::new(DEFAULT_SERVER_ID))?;
    fields.retain(|name, _| name == "download_token" || name == "started");
    draft.update(DEFAULT_SERVER_ID, &fields)
}
