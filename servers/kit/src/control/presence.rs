//! `GET presence`: which topics are occupied, and who is in one.

use isogloss_core::http::{self, Request, RequestExt, StatusCode};
use isogloss_core::presence::{Member, Occupancy, Room};
use isogloss_core::{ConnectionId, DEFAULT_TENANT, Json};
use serde::Serialize;

use super::names::{check_name, number};
use super::{Answer, Control, Failure};

const DEFAULT_LIMIT: u64 = 1000;
const MAX_LIMIT: u64 = 100_000;

#[derive(Serialize)]
struct Listing<'a> {
    rooms: Vec<Listed<'a>>,
    /// How many there are, listed or not.
    total: usize,
}

#[derive(Serialize)]
struct Listed<'a> {
    topic: &'a str,
    dialect: &'a str,
    scope: &'a str,
    connections: usize,
    users: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    members: Option<Vec<Present>>,
}

#[derive(Serialize)]
struct Present {
    user: String,
    connection: ConnectionId,
    info: Option<Json>,
}

pub(super) async fn presence(control: Control, request: Request) -> Answer {
    let tenant = request.query("tenant").unwrap_or(DEFAULT_TENANT.into());
    let (topic, prefix) = (request.query("topic"), request.query("prefix"));
    check_name("tenant", &tenant)?;
    (topic.iter()).try_for_each(|topic| check_name("topic", topic))?;
    if topic.is_some() && prefix.is_some() {
        return Err(Failure::bad_request("give `topic` or `prefix`, not both"));
    }
    let limit = number(&request, "limit", 1..=MAX_LIMIT)?.unwrap_or(DEFAULT_LIMIT) as usize;
    // A node that is cut off would list those who have left.
    control.hub().readiness().map_err(Failure::unavailable)?;
    let presence = control.hub().presence().await;
    let presence = presence.map_err(Failure::unavailable)?;

    let start = topic.as_deref().or(prefix.as_deref()).unwrap_or_default();
    let mut rooms = presence.rooms(&tenant, start);
    rooms.retain(|(room, _)| topic.as_deref().is_none_or(|topic| topic == room.topic()));
    let members = |room| {
        let members = presence.members(room);
        members.iter().take(limit).map(Present::new).collect()
    };
    let listed = (rooms.iter().take(limit)).map(|(room, occupancy)| {
        Listed::new(room, *occupancy, topic.is_some().then(|| members(room)))
    });
    let listing = Listing {
        rooms: listed.collect(),
        total: rooms.len(),
    };
    Ok(http::json(StatusCode::OK, &listing))
}

impl<'a> Listed<'a> {
    fn new(room: &'a Room, occupancy: Occupancy, members: Option<Vec<Present>>) -> Self {
        Self {
            topic: room.topic(),
            dialect: room.dialect(),
            scope: room.scope(),
            connections: occupancy.connections,
            users: occupancy.users,
            members,
        }
    }
}

impl Present {
    fn new(member: &Member) -> Self {
        Self {
            user: member.user().into(),
            connection: member.connection(),
            info: member.info().cloned(),
        }
    }
}
