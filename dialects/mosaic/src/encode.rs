//! From events to frames.

use isogloss_core::{Encoder, Event, Json, Key, Policy, Skip};

use crate::order::in_order;
use crate::wire::{DESCRIBED, Focus, INSPECTOR};

/// Each tab that adds a list to an inspector tick, with the list's field.
const LISTS: [(&str, &str); 3] = [
    ("files", "files"),
    ("peers", "peers_list"),
    ("trackers", "trackers"),
];

/// Which of [`LISTS`] a focus asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lists([bool; 3]);

pub(crate) fn frame(topics: &[Key], event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
    let topic = event.topic();
    let payload = event.data().map_or("null", Json::as_str);
    let policy = match DESCRIBED.iter().position(|described| *described == topic) {
        Some(_) if payload == "null" => return Err(Skip::new("this type of frame needs data")),
        Some(_) if topic == INSPECTOR && inspected_torrent(event).is_none() => {
            return Err(Skip::new(
                "an inspector tick needs an id, and an object as data",
            ));
        }
        Some(kind) => Policy::KeepLatest(kind as u64),
        None if topics.iter().any(|key| covers(key, topic)) => Policy::DropOldest,
        None => return Err(Skip::new("the topic is not among Mosaic's `topics`")),
    };
    frame
        .set_policy(policy)
        .push_str(r#"{"type":"#)
        .push_json_str(topic);
    frame
        .push_str(r#","payload":"#)
        .push_str(&in_order(topic, payload))
        .push_str("}");
    Ok(())
}

/// The frame of one of the described types, which need no escaping.
pub(crate) fn envelope(described: &str, payload: &str) -> String {
    let payload = in_order(described, payload);
    format!(r#"{{"type":"{described}","payload":{payload}}}"#)
}

/// The torrent that an inspector tick is about: the event's id, or else the payload's.
pub(crate) fn inspected_torrent(event: &Event) -> Option<String> {
    #[derive(serde::Deserialize)]
    struct Named {
        id: String,
    }

    let data = event.data().filter(|data| data.is_object())?;
    let from_data = || Some(data.decode::<Named>().ok()?.id);
    event.id().map(str::to_owned).or_else(from_data)
}

impl Lists {
    pub(crate) fn of(focus: &Focus) -> Self {
        Self(LISTS.map(|(tab, _)| focus.shows(tab)))
    }

    /// `detail` with exactly these lists. It gains `id` if it has none, since the web front end
    /// discards a tick without.
    pub(crate) fn cut(self, detail: &Json, id: &str) -> Option<Json> {
        let mut members = detail.members().ok()?;
        let id = Json::encode(id).ok()?;
        let mut defaults = vec![("id", id.as_str())];
        for ((_, field), is_wanted) in LISTS.into_iter().zip(self.0) {
            members.retain(|(name, value)| name != field || (is_wanted && *value != "null"));
            defaults.extend(is_wanted.then_some((field, "[]")));
        }
        for (field, value) in defaults {
            if !members.iter().any(|(name, _)| name == field) {
                members.push((field.into(), value));
            }
        }
        let members = members.iter().map(|(name, value)| {
            let name = serde_json::Value::from(&**name);
            format!("{name}:{value}")
        });
        Json::parse(&format!("{{{}}}", members.collect::<Vec<_>>().join(","))).ok()
    }
}

fn covers(key: &Key, topic: &str) -> bool {
    topic == key.name() || (key.is_prefix() && topic.starts_with(key.name()))
}
