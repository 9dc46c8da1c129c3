//! The occupied rooms, with who is in each.

use std::collections::BTreeMap;

use compact_str::CompactString;
use indexmap::IndexMap;
use smallvec::SmallVec;

use super::row::Row;
use super::{Change, Member, Occupancy, Room};

#[derive(Default)]
pub(super) struct Rooms(BTreeMap<Room, Occupants>);

#[derive(Default)]
struct Occupants {
    connections: usize,
    /// `None` in a room that only counts, as most do.
    users: Option<Box<IndexMap<CompactString, User>>>,
}

struct User {
    first: Member,
    members: SmallVec<[Member; 2]>,
}

impl Rooms {
    /// An equal room that shares its memory with the others.
    pub(super) fn intern(&self, room: &Room) -> Room {
        self.0.get_key_value(room).map_or(room, |it| it.0).clone()
    }

    pub(super) fn occupancy(&self, room: &Room) -> Occupancy {
        self.0.get(room).map(Occupants::count).unwrap_or_default()
    }

    pub(super) fn members(&self, room: &Room) -> Vec<Member> {
        let members = self.users_of(room).flat_map(|user| &user.members);
        members.cloned().collect()
    }

    pub(super) fn users(&self, room: &Room) -> Vec<Member> {
        self.users_of(room).map(|it| it.first.clone()).collect()
    }

    pub(super) fn list(&self, tenant: &str, prefix: &str) -> Vec<(Room, Occupancy)> {
        (self.0.range(Room::new("", tenant, prefix)..))
            .take_while(|(room, _)| room.tenant() == tenant && room.topic().starts_with(prefix))
            .map(|(room, occupants)| (room.clone(), occupants.count()))
            .collect()
    }

    /// Takes in that a row has appeared, changed or gone.
    pub(super) fn replace(
        &mut self,
        old: Option<&Row>,
        new: Option<&Row>,
        is_ours: bool,
    ) -> Option<Change> {
        let (room, member) = match (old, new) {
            (Some(Row::Member(it)), None) | (None, Some(Row::Member(it))) => (&it.0.room, Some(it)),
            (Some(Row::Count(room, _)), _) | (None, Some(Row::Count(room, _))) => (room, None),
            _ => return None,
        };
        let occupants = self.0.entry(room.clone()).or_default();
        let before = occupants.count();
        let seats = |row: Option<&Row>| row.map_or(0, Row::seats);
        occupants.connections = (occupants.connections + seats(new)).saturating_sub(seats(old));
        match member {
            Some(member) if new.is_some() => occupants.add(member),
            Some(member) => occupants.remove(member).unwrap_or_default(),
            None => {}
        }
        let after = occupants.count();
        if after.connections == 0 {
            self.0.remove(room);
        }
        (before != after).then(|| Change {
            room: room.clone(),
            member: member.cloned(),
            before,
            after,
            is_ours,
            is_late: false,
        })
    }

    fn users_of(&self, room: &Room) -> impl Iterator<Item = &User> {
        let users = self.0.get(room).and_then(|it| it.users.as_deref());
        users.into_iter().flat_map(IndexMap::values)
    }
}

impl Occupants {
    fn count(&self) -> Occupancy {
        Occupancy {
            connections: self.connections,
            users: self.users.as_ref().map_or(0, |users| users.len()),
        }
    }

    fn add(&mut self, member: &Member) {
        let users = self.users.get_or_insert_default();
        let user = users.entry(member.0.user.clone()).or_insert_with(|| User {
            first: member.clone(),
            members: SmallVec::new(),
        });
        user.members.push(member.clone());
    }

    fn remove(&mut self, member: &Member) -> Option<()> {
        let users = self.users.as_mut()?;
        let members = &mut users.get_mut(member.user())?.members;
        let is_it = |other: &Member| std::sync::Arc::ptr_eq(&other.0, &member.0);
        members.swap_remove(members.iter().rposition(is_it)?);
        if members.is_empty() {
            users.swap_remove(member.user());
        }
        if users.len() < users.capacity() / 8 {
            users.shrink_to(users.len() * 2);
        }
        Some(())
    }
}
