//! Telling a channel's subscribers how many they are.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::presence::{Change, Room};
use isogloss_core::{Event, Hub};
use parking_lot::Mutex;
use serde_json::json;

use crate::App;
use crate::encode::{self, SUBSCRIPTION_COUNT};

/// A channel with more subscribers is told only once in each [`INTERVAL`].
const CROWD: usize = 100;
const INTERVAL: Duration = Duration::from_secs(5);

/// The latest count of each crowd that has yet to be told.
#[derive(Default)]
pub(crate) struct Counts(Mutex<HashMap<Room, usize>>);

impl Counts {
    /// Gives the event to send at once, if there is one.
    pub(crate) fn note(
        self: &Arc<Self>,
        hub: &Hub,
        app: &Arc<App>,
        change: &Change,
    ) -> Option<Event> {
        let (room, count, is_ours) = (change.room(), change.after().connections, change.is_ours());
        let mut untold = self.0.lock();
        if count <= CROWD {
            untold.remove(room);
            return Some(announce(app, room, count, is_ours));
        }
        let entry = untold.entry(room.clone());
        if matches!(entry, Entry::Vacant(_)) {
            let (counts, hub, app, room) = (self.clone(), hub.clone(), app.clone(), room.clone());
            tokio::spawn(async move {
                tokio::time::sleep(INTERVAL).await;
                let count = counts.0.lock().remove(&room);
                let event = count.map(|count| announce(&app, &room, count, is_ours));
                hub.deliver(event.as_slice()).await;
            });
        }
        entry.insert_entry(count);
        None
    }
}

fn announce(app: &App, room: &Room, count: usize, is_ours: bool) -> Event {
    let channel = room.topic();
    if is_ours {
        app.hook(|| json!({ "name": "subscription_count", "channel": channel, "subscription_count": count }));
    }
    encode::internal(app, SUBSCRIPTION_COUNT, channel, &encode::count(count))
}
