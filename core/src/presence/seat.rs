//! Entering a room, and leaving it.

use std::fmt;
use std::sync::Arc;

use super::own::Own;
use super::room::Membership;
use super::row::{Row, Serial};
use super::{Member, Presence, Room};
use crate::{CloseReason, Event, Json, Peer, PublishError, SubscribeError, Unavailable};

/// Clients who have proved nothing may name rooms, and each is a row that all nodes hold.
const MAX_COUNTED_ROOMS: usize = 1_000_000;

/// A connection's place in a room. Dropping it leaves the room, so keep it in the session.
#[must_use]
pub struct Seat {
    presence: Arc<Presence>,
    serial: Serial,
}

impl Peer {
    /// Makes the connection a member of `room`, as this user. On return the running nodes know of it.
    ///
    /// If that cannot be stored, the connection is being closed with "try again".
    pub async fn join(
        &self,
        room: &Room,
        user: &str,
        info: Option<Json>,
    ) -> Result<Seat, SubscribeError> {
        if user.len() > Event::MAX_NAME_BYTES {
            return Err(SubscribeError::TooLong(Event::MAX_NAME_BYTES));
        }
        if let Some(info) = &info {
            // A row that the broker would refuse must not hold up those that are written with it.
            let alike = [Event::new(room.topic()).with_data(info.clone())];
            let carried = self.hub().broker().check(&alike);
            if info.as_str().len() > Member::MAX_INFO_BYTES
                || matches!(carried, Err(PublishError::Invalid { .. }))
            {
                return Err(SubscribeError::TooLarge);
            }
        }
        let (connection, user) = (self.connection_id(), user.into());
        self.take_seat(room, |own, room| {
            own.add(Row::Member(Member(Arc::new(Membership {
                room,
                connection,
                user,
                info,
            }))))
        })
        .await
    }

    /// As [`join`](Self::join), but the connection is only counted. However many a node has in one
    /// room, they cost the cluster what one member does.
    pub async fn occupy(&self, room: &Room) -> Result<Seat, SubscribeError> {
        let presence = self.hub().known_presence();
        let is_full = presence.own.lock().counted_rooms() >= MAX_COUNTED_ROOMS;
        if is_full && presence.occupancy(room).connections == 0 {
            return Err(SubscribeError::TooManyRooms(MAX_COUNTED_ROOMS));
        }
        self.take_seat(room, Own::count).await
    }

    async fn take_seat(
        &self,
        room: &Room,
        add: impl FnOnce(&mut Own, Room) -> Serial,
    ) -> Result<Seat, SubscribeError> {
        if room.topic().len() > Event::MAX_NAME_BYTES {
            return Err(SubscribeError::TooLong(Event::MAX_NAME_BYTES));
        }
        let seated = async {
            let service = self.hub().presence_service();
            service.open(self.hub()).await?;
            let presence = Arc::clone(&service.presence);
            let room = presence.known.read().rooms.intern(room);
            let (serial, written) = presence.change_own(|own| (add(own, room), own.wait()));
            let seat = Seat { presence, serial };
            let failed = |_| Unavailable::new("presence cannot be stored");
            written.await.map(|()| seat).map_err(failed)
        };
        let seat = seated.await;
        Ok(seat.inspect_err(|_| self.close(CloseReason::TryAgain))?)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.presence.change_own(|own| own.release(self.serial));
    }
}

impl fmt::Debug for Seat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Seat").finish_non_exhaustive()
    }
}
