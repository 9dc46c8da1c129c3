//! The table `presence`: its keys, and its values, which are JSON.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::observer::Subject;
use super::room::{Membership, Name};
use super::rooms::Rooms;
use super::{Member, Room};
use crate::{Bytes, ConnectionId, Json};

/// A node has a new one whenever the others have given it up.
pub(super) type NodeId = u64;

/// Numbers one node's rows.
pub(super) type Serial = u64;

/// A key: `NODE/lease`, `NODE/SERIAL` or `NODE/end/NODE`, in hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Place(pub(super) NodeId, pub(super) Slot);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Slot {
    Lease,
    Row(Serial),
    /// That node's word that this one is dead.
    End(NodeId),
}

#[derive(Clone)]
pub(super) enum Row {
    Member(Member),
    /// All of a node's seats in a room that are not members'.
    Count(Room, usize),
    /// What a survivor would tell an observer of.
    Tracked(Arc<Subject>),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Written<'a> {
    Member(
        Cow<'a, Name>,
        ConnectionId,
        Cow<'a, str>,
        Option<Cow<'a, Json>>,
    ),
    Count(Cow<'a, Name>, usize),
    Tracked(Cow<'a, Subject>),
}

impl Place {
    pub(super) fn read(key: &str) -> Option<Self> {
        let number = |text| u64::from_str_radix(text, 16).ok();
        let (node, rest) = key.split_once('/')?;
        let slot = match rest.strip_prefix("end/") {
            Some(by) => Slot::End(number(by)?),
            None if rest == "lease" => Slot::Lease,
            None => Slot::Row(number(rest)?),
        };
        Some(Self(number(node)?, slot))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(node, Slot::Lease) => write!(f, "{node:x}/lease"),
            Self(node, Slot::Row(serial)) => write!(f, "{node:x}/{serial:x}"),
            Self(node, Slot::End(by)) => write!(f, "{node:x}/end/{by:x}"),
        }
    }
}

impl Row {
    pub(super) fn seats(&self) -> usize {
        match self {
            Self::Member(_) => 1,
            Self::Count(_, count) => *count,
            Self::Tracked(_) => 0,
        }
    }

    pub(super) fn write(&self) -> Bytes {
        let written = match self {
            Self::Member(Member(it)) => Written::Member(
                Cow::Borrowed(&it.room.0),
                it.connection,
                Cow::Borrowed(&it.user),
                it.info.as_ref().map(Cow::Borrowed),
            ),
            Self::Count(room, count) => Written::Count(Cow::Borrowed(&room.0), *count),
            Self::Tracked(subject) => Written::Tracked(Cow::Borrowed(subject)),
        };
        let json = serde_json::to_vec(&written);
        json.expect("our own types always serialise").into()
    }

    pub(super) fn read(value: &[u8], rooms: &Rooms) -> Option<Self> {
        let room = |name: Cow<'_, Name>| rooms.intern(&Room(Arc::new(name.into_owned())));
        Some(match serde_json::from_slice(value).ok()? {
            Written::Member(name, connection, user, info) => {
                Self::Member(Member(Arc::new(Membership {
                    room: room(name),
                    connection,
                    user: user.into(),
                    info: info.map(Cow::into_owned),
                })))
            }
            Written::Count(name, count) => Self::Count(room(name), count),
            Written::Tracked(subject) => Self::Tracked(Arc::new(subject.into_owned())),
        })
    }
}
