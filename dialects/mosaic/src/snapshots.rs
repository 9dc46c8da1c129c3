//! The latest published list and counters, for sockets that open between two ticks.

use std::collections::HashMap;
use std::sync::Arc;

use isogloss_core::storage::{Change, Replica, StorageError, Table, TableSpec};
use isogloss_core::{Bytes, Event, Hub, Json, Peer};
use parking_lot::RwLock;

use crate::encode::envelope;
use crate::wire::{STATS, TORRENTS};

const KEPT: [&str; 2] = [TORRENTS, STATS];

/// Past this many, a further user's socket waits for the next tick instead.
const MAX_SNAPSHOTS: usize = 200_000;

/// A stored key is `<type>` for everyone or `<type> <user>`, and its value is the frame.
/// One for everyone removes the users' own, so that a user's own is always the newer.
pub(crate) struct Snapshots {
    known: Arc<Known>,
    table: Box<dyn Table>,
}

#[derive(Default)]
struct Known(RwLock<HashMap<String, Bytes>>);

impl Snapshots {
    pub(crate) async fn open(hub: &Hub) -> Result<Self, StorageError> {
        let known = Arc::new(Known::default());
        let spec = TableSpec::volatile("mosaic_snapshots", 1);
        let table = hub.storage().open(spec, known.clone()).await?;
        Ok(Self { known, table })
    }

    pub(crate) async fn absorb(&self, tenant: &str, events: &[Event]) -> Result<(), StorageError> {
        let mut changes = Vec::new();
        for topic in KEPT {
            let is_tick = |event: &&Event| event.topic() == topic && event.tenant() == tenant;
            changes.extend(self.changes(topic, events.iter().rev().filter(is_tick)));
        }
        if changes.is_empty() {
            return Ok(());
        }
        self.table.write(changes).await
    }

    /// Sends a subscribed peer its snapshots.
    pub(crate) fn greet(&self, peer: &Peer, user: &str) {
        // A tick is absorbed before it is delivered, so under this lock no newer one can pass these.
        let known = self.known.0.read();
        for topic in KEPT {
            let frame = known.get(&format!("{topic} {user}")).or(known.get(topic));
            if let Some(Ok(frame)) = frame.map(|frame| str::from_utf8(frame)) {
                peer.send(frame);
            }
        }
    }

    fn changes<'a>(
        &self,
        topic: &str,
        newest_first: impl Iterator<Item = &'a Event>,
    ) -> Vec<Change> {
        let mut latest = HashMap::<String, Option<Bytes>>::new();
        for tick in newest_first {
            let Some(payload) = tick.data().map(Json::as_str).filter(|json| *json != "null") else {
                continue;
            };
            let mut made = None;
            let mut frame = || {
                Some(Bytes::clone(
                    made.get_or_insert_with(|| envelope(topic, payload).into()),
                ))
            };
            let known = self.known.0.read();
            let Some(users) = tick.audience() else {
                latest.insert(topic.to_owned(), frame());
                for key in known.keys().filter(|key| key.starts_with(topic)) {
                    latest.entry(key.clone()).or_insert(None);
                }
                break;
            };
            for key in users.iter().map(|user| format!("{topic} {user}")) {
                if known.len() + latest.len() < MAX_SNAPSHOTS || known.contains_key(&key) {
                    latest.entry(key).or_insert_with(&mut frame);
                }
            }
        }
        let change = |(key, frame)| match frame {
            Some(frame) => Change::put(key, frame),
            None => Change::delete(key),
        };
        latest.into_iter().map(change).collect()
    }
}

impl Replica for Known {
    fn apply(&self, changes: &[Change]) {
        let mut known = self.0.write();
        for change in changes {
            match change.value() {
                Some(frame) => known.insert(change.key().to_owned(), frame.clone()),
                None => known.remove(change.key()),
            };
        }
    }
}
