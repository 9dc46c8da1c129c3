//! Writing frames, and the events that become them.

use std::borrow::Cow;
use std::collections::BTreeMap;

use isogloss_core::presence::Member;
use isogloss_core::{Encoder, Event, Json, Peer, Skip};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::App;
use crate::channel::{self, Kind};

pub(crate) const SUBSCRIPTION_COUNT: &str = "pusher_internal:subscription_count";

/// The `meta` of an event that stays in its app, whose `data` is the frame's own.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Meta<'a> {
    #[serde(borrow)]
    pub(crate) event: Cow<'a, str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) from_client: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) user_id: Option<Cow<'a, str>>,
}

#[derive(Serialize)]
pub(crate) struct Frame<'a> {
    event: Cow<'a, str>,
    channel: &'a str,
    pub(crate) data: Option<Data<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_id: Option<Cow<'a, str>>,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum Data<'a> {
    AsItIs(&'a Json),
    Quoted(&'a str),
}

impl<'a> Meta<'a> {
    pub(crate) fn named(event: &'a str) -> Self {
        Self {
            event: event.into(),
            ..Self::default()
        }
    }

    pub(crate) fn of(event: &'a Event) -> Self {
        (event.meta().and_then(|meta| meta.decode().ok())).unwrap_or_default()
    }

    pub(crate) fn event(&self, app: &App, channel: &str, data: Option<Json>) -> Event {
        let event = app.event(channel).with_meta(flat(self));
        data.into_iter().fold(event, Event::with_data)
    }
}

impl<'a> Frame<'a> {
    pub(crate) fn of(event: &'a Event, max_name_bytes: usize) -> Result<Self, Skip> {
        let channel = event.topic();
        if event.dialect().is_some() {
            let meta = Meta::of(event);
            return Ok(Self {
                event: meta.event,
                channel,
                data: event.data().map(Data::AsItIs),
                user_id: meta.user_id,
            });
        }
        if !channel::is_valid(channel, max_name_bytes) {
            return Err(Skip::new("the topic is no channel's name"));
        }
        if Kind::of(channel) == Kind::Public && !event.is_public() {
            return Err(Skip::new(
                r#"a public channel needs `"public": true` in `meta`"#,
            ));
        }
        if event.data().is_none() && !event.bytes().is_empty() {
            return Err(Skip::new("a channel carries no binary data"));
        }
        let name = outside_name(event)?;
        if is_reserved(&name) {
            return Err(Skip::new("`meta.event` is one of the protocol's own names"));
        }
        Ok(Self {
            event: name,
            channel,
            data: Some(Data::Quoted(event.data().map_or("null", Json::as_str))),
            user_id: None,
        })
    }

    pub(crate) fn write(&self, frame: &mut Encoder<'_>) -> Result<(), Skip> {
        frame.push_json(self).map(drop)
    }
}

pub(crate) fn is_reserved(name: &str) -> bool {
    name.starts_with("pusher:") || name.starts_with("pusher_internal:")
}

/// An event of the protocol's own, whose `data` is a string of JSON.
pub(crate) fn internal(app: &App, name: &str, channel: &str, data: &impl Serialize) -> Event {
    Meta::named(name).event(app, channel, Some(flat(&quoted(data))))
}

pub(crate) fn count(connections: usize) -> Value {
    json!({ "subscription_count": connections })
}

pub(crate) fn send(peer: &Peer, name: &str, channel: &str, data: &impl Serialize) {
    peer.send_json(&Frame {
        event: name.into(),
        channel,
        data: Some(Data::Quoted(&quoted(data))),
        user_id: None,
    });
}

pub(crate) fn send_error(peer: &Peer, code: Option<u16>, message: &str) {
    let mut data = json!({ "message": message });
    if let Some(code) = code {
        data["code"] = code.into();
    }
    peer.send_json(&json!({ "event": "pusher:error", "data": data }));
}

pub(crate) fn member_added(member: &Member) -> impl Serialize {
    #[derive(Serialize)]
    struct Added<'a> {
        user_id: &'a str,
        user_info: Option<&'a Json>,
    }
    Added {
        user_id: member.user(),
        user_info: member.info(),
    }
}

pub(crate) fn member_list(users: &[Member]) -> impl Serialize {
    #[derive(Serialize)]
    #[serde(rename_all = "lowercase")]
    enum List<'a> {
        Presence {
            ids: Vec<&'a str>,
            hash: BTreeMap<&'a str, Option<&'a Json>>,
            count: usize,
        },
    }
    List::Presence {
        ids: users.iter().map(Member::user).collect(),
        hash: users.iter().map(|it| (it.user(), it.info())).collect(),
        count: users.len(),
    }
}

pub(crate) fn flat(value: &(impl Serialize + ?Sized)) -> Json {
    Json::encode(value).expect("it is not nested deeply")
}

fn quoted(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our own types always serialise")
}

fn outside_name(event: &Event) -> Result<Cow<'_, str>, Skip> {
    let members = event.meta().and_then(|meta| meta.members().ok());
    match members.and_then(|all| all.into_iter().rfind(|(name, _)| name == "event")) {
        None | Some((_, "null")) => Ok("message".into()),
        Some((_, name)) => (serde_json::from_str::<String>(name).map(Cow::Owned))
            .map_err(|_| Skip::new("`meta.event` is not a string")),
    }
}
