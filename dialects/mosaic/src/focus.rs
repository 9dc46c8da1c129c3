//! Which torrent each user's inspector shows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use isogloss_core::storage::{Change, Replica, StorageError, Table, TableSpec};
use isogloss_core::{Event, Hub, Principal, async_trait};
use parking_lot::RwLock;

use crate::ApiError;
use crate::encode::{self, Lists};
use crate::wire::Focus;

/// Hears of changes of focus, so that an application publishes `inspector:tick` only for the
/// torrents that someone looks at.
#[async_trait]
pub trait FocusObserver: Send + Sync + 'static {
    /// Called before the change takes effect; `None` clears the focus. An error leaves the focus
    /// as it was, and is the client's answer.
    async fn focus(&self, user: &Principal, focus: Option<&Focus>) -> Result<(), ApiError>;
}

/// A stored key is a user's id, and its value a [`Focus`] in JSON.
pub(crate) struct Foci {
    known: Arc<Known>,
    table: Box<dyn Table>,
}

#[derive(Default)]
struct Known(RwLock<Index>);

#[derive(Default)]
struct Index {
    by_user: HashMap<String, Focus>,
    by_torrent: HashMap<String, HashMap<String, Lists>>,
}

impl Foci {
    pub(crate) async fn open(hub: &Hub) -> Result<Self, StorageError> {
        let known = Arc::new(Known::default());
        let spec = TableSpec::volatile("mosaic_focus", 1);
        let table = hub.storage().open(spec, known.clone()).await?;
        Ok(Self { known, table })
    }

    pub(crate) fn of(&self, user: &str) -> Option<Focus> {
        self.known.0.read().by_user.get(user).cloned()
    }

    pub(crate) async fn set(&self, user: &str, focus: Option<&Focus>) -> Result<(), StorageError> {
        let change = match focus {
            Some(focus) => Change::put(user, serde_json::json!(focus).to_string()),
            None => Change::delete(user),
        };
        self.table.write(vec![change]).await
    }

    /// An inspector tick for each set of tabs that is open on its torrent, addressed to those
    /// of its audience who have them open. `None` for a tick that cannot be encoded.
    pub(crate) fn tailor(&self, tick: &Event) -> Option<Vec<Event>> {
        let (id, detail) = (encode::inspected_torrent(tick)?, tick.data()?);
        let mut audiences = BTreeMap::<Lists, Vec<String>>::new();
        let index = self.known.0.read();
        for (user, lists) in index.by_torrent.get(&id).into_iter().flatten() {
            if tick.audience().is_none_or(|users| users.contains(user)) {
                audiences.entry(*lists).or_default().push(user.clone());
            }
        }
        drop(index);
        let forms = audiences.into_iter().filter_map(|(lists, users)| {
            let form = Event::new(tick.topic())
                .with_tenant(tick.tenant())
                .with_id(&id);
            Some(form.with_data(lists.cut(detail, &id)?).with_audience(users))
        });
        Some(forms.collect())
    }
}

impl Replica for Known {
    fn apply(&self, changes: &[Change]) {
        let mut index = self.0.write();
        for change in changes {
            let user = change.key();
            index.remove(user);
            if let Some(Ok(focus)) = change.value().map(|json| serde_json::from_slice(json)) {
                index.insert(user, focus);
            }
        }
    }
}

impl Index {
    fn insert(&mut self, user: &str, focus: Focus) {
        let watchers = self.by_torrent.entry(focus.id.clone()).or_default();
        watchers.insert(user.to_owned(), Lists::of(&focus));
        self.by_user.insert(user.to_owned(), focus);
    }

    fn remove(&mut self, user: &str) {
        if let Some(focus) = self.by_user.remove(user)
            && let Some(watchers) = self.by_torrent.get_mut(&focus.id)
        {
            watchers.remove(user);
            if watchers.is_empty() {
                self.by_torrent.remove(&focus.id);
            }
        }
    }
}
