//! Who subscribes to what, and which events each request holds.

use std::fmt::Write;

/// In every event once, and nowhere else: NATS and event streams send no frame for each event.
pub(super) const MARK: u8 = b'^';

#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) topic: &'static str,
    pub(crate) subscribers: usize,
    /// How many ids the subscribers are spread over. With none, all have the whole topic.
    pub(crate) rooms: Option<usize>,
    /// Requests go round the rooms, this many at a time.
    pub(crate) rooms_per_request: usize,
    pub(crate) events_per_room: usize,
    /// Bytes of filler in each event.
    pub(crate) padding: usize,
    /// Whether the filler is a list of varied objects, which compresses as real JSON does.
    pub(crate) is_varied: bool,
    /// How many connections publish.
    pub(crate) publishers: usize,
    /// Where the numbers of users and rooms start.
    pub(crate) first_number: usize,
}

/// An event's id, and its document as JSON.
pub(super) struct Event {
    pub(super) id: String,
    pub(super) data: String,
}

impl Shape {
    /// Subscribers of all of `topic`, with frames of about 200 bytes on Cozy's wire.
    pub(crate) fn topic(
        topic: &'static str,
        subscribers: usize,
        events_per_request: usize,
    ) -> Self {
        Self {
            topic,
            subscribers,
            rooms: None,
            rooms_per_request: 1,
            events_per_room: events_per_request,
            padding: 40,
            is_varied: false,
            publishers: 1,
            first_number: 0,
        }
    }

    /// Subscribers of one id each. A request holds one event for every id.
    pub(crate) fn rooms(topic: &'static str, subscribers: usize, rooms: usize) -> Self {
        Self {
            rooms: Some(rooms),
            rooms_per_request: rooms,
            ..Self::topic(topic, subscribers, 1)
        }
    }

    pub(super) fn ids_of(&self, subscriber: usize) -> Vec<String> {
        self.rooms
            .map(|rooms| self.room_id(subscriber % rooms))
            .into_iter()
            .collect()
    }

    pub(super) fn subscribers_per_request(&self) -> usize {
        self.subscribers / self.requests_per_lap()
    }

    /// The number of the request that is the `lap`th to reach `subscriber`.
    pub(super) fn request_of(&self, subscriber: usize, lap: usize) -> usize {
        let room = subscriber % self.rooms.unwrap_or(1);
        lap * self.requests_per_lap() + room / self.rooms_per_request
    }

    pub(crate) fn requests_per_lap(&self) -> usize {
        self.rooms.unwrap_or(1) / self.rooms_per_request
    }

    pub(super) fn events(&self, request: usize) -> impl Iterator<Item = Event> {
        let first_room = request % self.requests_per_lap() * self.rooms_per_request;
        let first_event = request / self.requests_per_lap() * self.events_per_room;
        (first_room..first_room + self.rooms_per_request).flat_map(move |room| {
            (first_event..first_event + self.events_per_room)
                .map(move |serial| self.event(room, serial))
        })
    }

    fn event(&self, room: usize, serial: usize) -> Event {
        let id = match self.rooms {
            Some(_) => self.room_id(room),
            None => format!("file-{serial:09}"),
        };
        let mut data = String::with_capacity(80 + self.padding);
        let mark = char::from(MARK);
        let _ = write!(
            data,
            r#"{{"_id":"{id}","serial":"{mark}{serial:09}","size":4096,"name":""#
        );
        if self.is_varied {
            data.push_str(r#"x","versions":["#);
            push_versions(&mut data, serial, self.padding);
            data.push_str("]}");
        } else {
            data.extend(std::iter::repeat_n('x', self.padding));
            data.push_str("\"}");
        }
        Event { id, data }
    }

    fn room_id(&self, room: usize) -> String {
        format!("room-{:09}", self.first_number + room)
    }
}

/// Appends objects that no two events share, until there are `bytes` of them.
fn push_versions(data: &mut String, serial: usize, bytes: usize) {
    let end = data.len() + bytes;
    let mut noise = serial as u64;
    while data.len() < end {
        noise = noise.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        let (size, user, day) = (noise >> 44, noise >> 54, 1 + (noise >> 32) % 28);
        let _ = write!(
            data,
            r#"{{"rev":"{noise:016x}","size":{size},"by":"user-{user}","at":"2026-03-{day:02}"}},"#
        );
    }
    data.pop();
}

/// Which of its room's events `message` carries.
pub(super) fn serial_in(message: &[u8]) -> Option<usize> {
    // From the end, because a record starts with a signature, which can hold any byte.
    let serial_at = |at: usize| {
        str::from_utf8(message.get(at + 1..at + 10)?)
            .ok()?
            .parse()
            .ok()
    };
    memchr::memrchr_iter(MARK, message).find_map(serial_at)
}
