//! Who is in a channel, and word of those who come and go.

use std::collections::BTreeMap;

use isogloss_core::presence::{Change, Member, Room};
use isogloss_core::{Event, Hub, Json, Op, Unavailable};
use serde::{Deserialize, Serialize};

use crate::dialect::{NAME, Shared};
use crate::publication::Meta;
use crate::token::{json_or_base64, payload};
use crate::wire::{ClientInfo, PresenceStats, is_default};

/// Starts the topic of a channel's joins and leaves. No channel's name has it.
pub(crate) const VISITS: char = '±';

/// The scope of the room of subscribers who have no entry in presence.
const UNLISTED: &str = "unlisted";

/// A client's `conn_info` and `chan_info`, as members and events carry them.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Info {
    #[serde(skip_serializing_if = "is_default")]
    conn_info: Option<Json>,
    #[serde(skip_serializing_if = "is_default")]
    b64conn_info: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    chan_info: Option<Json>,
    #[serde(skip_serializing_if = "is_default")]
    b64chan_info: Option<String>,
    /// Whether its join and its leave are announced.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) join_leave: bool,
}

impl Info {
    pub(crate) fn new(of_connection: &[u8], of_channel: &[u8]) -> Self {
        let (conn_info, b64conn_info) = json_or_base64(of_connection);
        let (chan_info, b64chan_info) = json_or_base64(of_channel);
        Self {
            conn_info,
            b64conn_info,
            chan_info,
            b64chan_info,
            join_leave: false,
        }
    }

    pub(crate) fn on_the_wire(&self, user: &str, client: impl ToString) -> ClientInfo {
        ClientInfo {
            user: user.into(),
            client: client.to_string(),
            conn_info: payload(&self.conn_info, &self.b64conn_info).unwrap_or_default(),
            chan_info: payload(&self.chan_info, &self.b64chan_info).unwrap_or_default(),
        }
    }

    fn of(member: &Member) -> Self {
        (member.info().and_then(|it| it.decode().ok())).unwrap_or_default()
    }
}

impl Shared {
    pub(crate) fn room(&self, channel: &str, is_listed: bool) -> Room {
        let room = Room::new(NAME, &self.tenant, channel);
        if is_listed {
            room
        } else {
            room.with_scope(UNLISTED)
        }
    }

    pub(crate) async fn presence(
        &self,
        hub: &Hub,
        channel: &str,
    ) -> Result<BTreeMap<String, ClientInfo>, Unavailable> {
        let members = hub.presence().await?.members(&self.room(channel, true));
        let infos = (members.iter()).map(|it| Info::of(it).on_the_wire(it.user(), it.connection()));
        Ok(infos.map(|info| (info.client.clone(), info)).collect())
    }

    pub(crate) async fn presence_stats(
        &self,
        hub: &Hub,
        channel: &str,
    ) -> Result<PresenceStats, Unavailable> {
        let occupancy = hub.presence().await?.occupancy(&self.room(channel, true));
        Ok(PresenceStats {
            num_clients: occupancy.connections as u32,
            num_users: occupancy.users as u32,
        })
    }
}

pub(crate) fn visits_of(channel: &str) -> String {
    format!("{VISITS}{channel}")
}

pub(crate) fn announcement(change: &Change) -> Option<Event> {
    let joined = change.joined().map(|it| (it, Op::Create));
    let (member, op) = joined.or(change.left().map(|it| (it, Op::Delete)))?;
    let info = Some(Info::of(member)).filter(|it| it.join_leave)?;
    let meta = Meta::from_client(member.user(), member.connection(), info);
    let event = Event::new(visits_of(change.room().topic())).with_tenant(change.room().tenant());
    Some((event.with_dialect(NAME).with_op(op)).with_meta(Json::encode(&meta).ok()?))
}
