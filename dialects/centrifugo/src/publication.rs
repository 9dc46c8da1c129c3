//! Publications as events, and events as pushes.

use std::collections::BTreeMap;

use isogloss_core::history::Position;
use isogloss_core::{ConnectionId, Event, Json, Key, Op, Peer, Skip};
use serde::{Deserialize, Serialize};

use crate::codes::Code;
use crate::dialect::{NAME, Shared};
use crate::presence::{Info, VISITS};
use crate::wire::{ClientInfo, Error, Publication, Push, Visit, is_default};

/// Finds the events that need no right to their topic. It is no text, and so no event's own id.
pub(crate) const OPEN: &[u8] = b"\xff";

const LOG_PREFIX: &str = "centrifugo/";

/// The `meta` of the dialect's own events.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Meta {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) tags: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) skip_history: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client: Option<(String, ConnectionId, Info)>,
}

/// What is read of any other event's `meta`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct OutsideMeta {
    tags: BTreeMap<String, String>,
}

impl Meta {
    pub(crate) fn from_client(user: &str, connection: ConnectionId, info: Info) -> Self {
        Self {
            client: Some((user.into(), connection, info)),
            ..Self::default()
        }
    }

    pub(crate) fn of(event: &Event) -> Self {
        match (event.meta(), event.dialect()) {
            (None, _) => Self::default(),
            (Some(meta), Some(_)) => meta.decode().unwrap_or_default(),
            (Some(meta), None) => Self {
                tags: meta.decode::<OutsideMeta>().unwrap_or_default().tags,
                ..Self::default()
            },
        }
    }

    fn info(&self) -> Option<ClientInfo> {
        let (user, connection, info) = self.client.as_ref()?;
        Some(info.on_the_wire(user, connection))
    }
}

impl Shared {
    /// Not yet limited to the dialect.
    pub(crate) fn event(&self, channel: &str, data: &[u8], meta: &Meta) -> Result<Event, Error> {
        let meta = Json::encode(meta).map_err(|it| Code::BadRequest.because(it))?;
        let mut event = Event::new(channel)
            .with_tenant(&self.tenant)
            .with_meta(meta);
        let json = str::from_utf8(data)
            .ok()
            .and_then(|it| Json::parse(it).ok());
        // A Protobuf client gets the very bytes, with any white space around them.
        if json
            .as_ref()
            .is_none_or(|it| it.as_str().len() != data.len())
        {
            event = event.with_bytes(data.to_vec());
        }
        Ok(json.into_iter().fold(event, Event::with_data))
    }

    pub(crate) fn push(&self, event: &Event) -> Result<Push, Skip> {
        if event.tenant() != self.tenant {
            return Err(Skip::new("the dialect serves another tenant"));
        }
        let mut push = Push::default();
        if let (Some(channel), Some(NAME)) = (event.topic().strip_prefix(VISITS), event.dialect()) {
            let info = Meta::of(event).info();
            match event.op() {
                Op::Create => push.join = Some(Visit { info }),
                _ => push.leave = Some(Visit { info }),
            }
            push.channel = channel.into();
        } else if self.namespaces.of(event.topic()).is_ok() {
            (push.channel, push.r#pub) = (event.topic().into(), Some(publication(event)));
        } else {
            return Err(Skip::new("the topic is no channel of any namespace"));
        }
        Ok(push)
    }
}

pub(crate) fn publication(event: &Event) -> Publication {
    let meta = Meta::of(event);
    let data = match event.data() {
        Some(json) if event.dialect().is_none() || event.bytes().is_empty() => json.as_str().into(),
        None if event.dialect().is_none() && event.bytes().is_empty() => b"null".into(),
        _ => event.bytes().to_vec(),
    };
    let is_its_log = |log: &str| log.strip_prefix(LOG_PREFIX) == Some(event.topic());
    let position = event.positions().find(|(log, _)| is_its_log(log));
    Publication {
        data,
        info: meta.info(),
        offset: position.map_or(0, |(_, at)| Position::offset(at)),
        tags: meta.tags,
    }
}

pub(crate) fn log_of(channel: &str) -> String {
    format!("{LOG_PREFIX}{channel}")
}

/// Whether a reader who has proved no right to the channel may get it.
pub(crate) fn is_open(event: &Event) -> bool {
    event.dialect().is_some() || event.is_public()
}

pub(crate) fn key_of(channel: &str, is_proved: bool) -> Key {
    if is_proved {
        Key::topic(channel)
    } else {
        Key::item(channel, OPEN)
    }
}

/// Whether a client would have got this event of a log live.
pub(crate) fn is_visible(event: &Event, peer: &Peer, is_proved: bool) -> bool {
    peer.may_see(event) && (is_proved || is_open(event))
}
