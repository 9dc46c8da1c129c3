//! What dialects see of presence.

use std::sync::Arc;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use crate::{ConnectionId, Json};

/// A topic, as one dialect's clients are present in it. Cloning is cheap.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Room(pub(super) Arc<Name>);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Name {
    tenant: CompactString,
    topic: CompactString,
    dialect: CompactString,
    scope: CompactString,
}

/// One connection in one room. Cloning is cheap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Member(pub(super) Arc<Membership>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Membership {
    pub(super) room: Room,
    pub(super) connection: ConnectionId,
    pub(super) user: CompactString,
    pub(super) info: Option<Json>,
}

/// How many are in a room, over all nodes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Occupancy {
    /// The seats that are taken, by members and by others.
    pub connections: usize,
    /// The distinct users among the members.
    pub users: usize,
}

/// A member has joined or left a room, or the number of its other occupants has changed.
#[derive(Debug)]
pub struct Change {
    pub(super) room: Room,
    pub(super) member: Option<Member>,
    pub(super) before: Occupancy,
    pub(super) after: Occupancy,
    pub(super) is_ours: bool,
    pub(super) is_late: bool,
}

impl Room {
    /// The room of this topic, for the dialect of this name.
    pub fn new(dialect: &str, tenant: &str, topic: &str) -> Self {
        Self(Arc::new(Name {
            tenant: tenant.into(),
            topic: topic.into(),
            dialect: dialect.into(),
            scope: CompactString::default(),
        }))
    }

    /// Sets it apart from the topic's other rooms, in a dialect that serves several applications.
    pub fn with_scope(mut self, scope: &str) -> Self {
        Arc::make_mut(&mut self.0).scope = scope.into();
        self
    }

    /// The dialect's name.
    pub fn dialect(&self) -> &str {
        &self.0.dialect
    }

    /// The tenant.
    pub fn tenant(&self) -> &str {
        &self.0.tenant
    }

    /// The topic.
    pub fn topic(&self) -> &str {
        &self.0.topic
    }

    /// The [scope](Self::with_scope); empty by default.
    pub fn scope(&self) -> &str {
        &self.0.scope
    }
}

impl Member {
    /// The most bytes of a member's [`info`](Self::info).
    pub(super) const MAX_INFO_BYTES: usize = 128 << 10;

    /// The connection.
    pub fn connection(&self) -> ConnectionId {
        self.0.connection
    }

    /// The user, who may have other connections in the room.
    pub fn user(&self) -> &str {
        &self.0.user
    }

    /// What the others are told of it.
    pub fn info(&self) -> Option<&Json> {
        self.0.info.as_ref()
    }
}

impl Change {
    /// The room.
    pub fn room(&self) -> &Room {
        &self.room
    }

    /// The member who has joined.
    pub fn joined(&self) -> Option<&Member> {
        let has_grown = self.after.connections > self.before.connections;
        self.member.as_ref().filter(|_| has_grown)
    }

    /// The member who has left.
    pub fn left(&self) -> Option<&Member> {
        self.member.as_ref().filter(|_| self.joined().is_none())
    }

    /// How many were there before. With no connection, the room has just filled.
    pub fn before(&self) -> Occupancy {
        self.before
    }

    /// How many are there now. With fewer users than before, a user's last connection has left.
    pub fn after(&self) -> Occupancy {
        self.after
    }

    /// Whether it is for this node to tell the world. That is so on one node: the one that made the
    /// change, or the survivor that found that one dead.
    pub fn is_ours(&self) -> bool {
        self.is_ours
    }

    /// Whether this node was frozen or cut off, so that the others may have known of it for seconds.
    pub fn is_late(&self) -> bool {
        self.is_late
    }
}
