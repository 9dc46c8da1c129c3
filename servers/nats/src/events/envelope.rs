//! An event message: the format, a [`Header`], and an array of events.

use bytes::Bytes;
use isogloss_core::{BoxError, ConnectionId, Event, Json, Op, PublishError};
use serde::{Deserialize, Serialize};

use crate::link::NodeId;
use crate::wire;

/// What is kept free in a message: for our header, and for the key when a dialect stores an event.
pub(super) const RESERVE: usize = 4096;

/// The most that an event's lengths, numbers and `op` take.
const EVENT_OVERHEAD: usize = 128;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) origin: NodeId,
    /// The origin's last pulse before this message.
    pub(super) pulse: u64,
    /// Counts the origin's messages. Overlapping subscriptions each get a copy.
    pub(super) serial: u64,
    /// The serial of the batch's first message.
    pub(super) batch: u64,
    /// Whether all parts of the batch have been sent.
    pub(super) completes: bool,
}

#[derive(Serialize, Deserialize)]
struct Carried<'a> {
    /// Its place in the batch.
    place: u32,
    tenant: &'a str,
    topic: &'a str,
    id: Option<&'a str>,
    op: Op,
    data: Option<&'a str>,
    old: Option<&'a str>,
    meta: Option<&'a str>,
    to: Option<Vec<&'a str>>,
    bytes: Bytes,
    dialect: Option<&'a str>,
    position: Option<u64>,
    /// The dialect and the connection that it is kept from. Left out where it can be, since the first
    /// release reads no such field.
    #[serde(default, borrow, skip_serializing_if = "Option::is_none")]
    without: Option<(Option<&'a str>, Option<ConnectionId>)>,
}

/// Refuses an event with several topics, of which only the first would choose the nodes that get it.
pub(crate) fn check_routable(events: &[Event]) -> Result<(), PublishError> {
    match events.iter().position(|it| it.topics().nth(1).is_some()) {
        Some(index) => Err(PublishError::Invalid {
            index,
            field: "topic",
            problem: "has alternates, which a cluster carries only for a kept event".into(),
        }),
        None => Ok(()),
    }
}

/// Refuses an event that would not fit in a message, naming its largest field.
pub(crate) fn check_sizes(events: &[Event], max_payload: usize) -> Result<(), PublishError> {
    let limit = max_payload.saturating_sub(RESERVE);
    let Some(index) = events.iter().position(|event| size(event) > limit) else {
        return Ok(());
    };
    let largest = fields(&events[index]).into_iter().max_by_key(|it| it.1);
    Err(PublishError::Invalid {
        index,
        field: largest.map_or("data", |it| it.0),
        problem: format!(
            "makes the event too large for the broker: {} bytes, where its max_payload allows {limit}",
            size(&events[index]),
        ),
    })
}

/// At least the size of an encoded event.
pub(super) fn size(event: &Event) -> usize {
    EVENT_OVERHEAD + fields(event).iter().map(|it| it.1).sum::<usize>()
}

pub(super) fn encode(header: Header, batch: &[Event], places: &[u32]) -> Bytes {
    let events = places.iter().map(|&place| (place, &batch[place as usize]));
    let mut out = Vec::from(wire::encode(&header));
    out.reserve(events.clone().map(|(_, event)| size(event)).sum());
    let carried = events.map(|(place, event)| {
        let users = event.audience();
        Carried {
            place,
            tenant: event.tenant(),
            topic: event.topic(),
            id: event.id(),
            op: event.op(),
            data: event.data().map(Json::as_str),
            old: event.old().map(Json::as_str),
            meta: event.meta().map(Json::as_str),
            to: users.map(|users| users.iter().map(String::as_str).collect()),
            bytes: event.bytes().clone(),
            dialect: event.dialect(),
            position: event.position(),
            without: Some((event.excluded_dialect(), event.excluded_connection()))
                .filter(|without| *without != (None, None)),
        }
    });
    wire::append(&mut out, &carried.collect::<Vec<_>>());
    out.into()
}

/// Appends the events of a batch's parts to `out`, in the order of publishing.
pub(super) fn decode(parts: &[Bytes], out: &mut Vec<Event>) -> Result<(), BoxError> {
    let mut carried = Vec::<Carried<'_>>::new();
    for part in parts {
        carried.extend(rmp_serde::from_slice::<Vec<Carried<'_>>>(part)?);
    }
    carried.sort_by_key(|event| event.place);
    out.reserve(carried.len());
    for event in carried {
        out.push(event.into_event()?);
    }
    Ok(())
}

impl Carried<'_> {
    fn into_event(self) -> Result<Event, BoxError> {
        fn set<T>(event: Event, value: Option<T>, with: impl FnOnce(Event, T) -> Event) -> Event {
            match value {
                Some(value) => with(event, value),
                None => event,
            }
        }
        let json = |text: Option<&str>| text.map(Json::parse).transpose();
        let mut event = Event::new(self.topic)
            .with_tenant(self.tenant)
            .with_op(self.op)
            .with_bytes(self.bytes);
        event = set(event, self.id, Event::with_id);
        event = set(event, json(self.data)?, Event::with_data);
        event = set(event, json(self.old)?, Event::with_old);
        event = set(event, json(self.meta)?, Event::with_meta);
        event = set(event, self.to, Event::with_audience);
        event = set(event, self.dialect, Event::with_dialect);
        let (dialect, connection) = self.without.unwrap_or_default();
        event = set(event, dialect, Event::without_dialect);
        event = set(event, connection, Event::without_connection);
        Ok(set(event, self.position, Event::with_position))
    }
}

fn fields(event: &Event) -> [(&'static str, usize); 9] {
    let json = |json: Option<&Json>| json.map_or(0, |json| json.as_str().len());
    let users = event.audience().unwrap_or_default();
    let dialects = [event.dialect(), event.excluded_dialect()];
    [
        ("tenant", event.tenant().len()),
        ("topic", event.topic().len()),
        ("id", event.id().map_or(0, str::len)),
        (
            "dialect",
            dialects.into_iter().flatten().map(str::len).sum(),
        ),
        ("to", users.iter().map(|user| user.len() + 5).sum()),
        ("bytes", event.bytes().len()),
        ("meta", json(event.meta())),
        ("old", json(event.old())),
        ("data", json(event.data())),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: Header = Header {
        origin: u64::MAX,
        pulse: u64::MAX,
        serial: u64::MAX,
        batch: u64::MAX,
        completes: true,
    };

    #[test]
    fn every_field_survives_and_parts_merge_in_order() {
        let long = "é".repeat(40_000);
        let json = Json::parse(&format!(r#"{{"z":1e400,"a":"{long}"}}"#)).unwrap();
        let full = Event::new(&long[..1024])
            .with_tenant(&long[..1024])
            .with_id(&long[..1024])
            .with_op(Op::Delete)
            .with_data(json.clone())
            .with_old(json.clone())
            .with_meta(json)
            .with_audience([long.as_str(), ""])
            .with_bytes(vec![0xff; 70_000])
            .with_dialect("d")
            .without_dialect("e")
            .without_connection(format!("{0}.{0}", u64::MAX).parse().unwrap())
            .with_position(u64::MAX);
        let for_no_one = Event::new("b").with_audience([""; 0]);
        let batch = [Event::new("a"), full, for_no_one];
        let part = |places| wire::decode::<Header>(&encode(HEADER, &batch, places));
        let parts = [part(&[1]).unwrap().1, part(&[0, 2]).unwrap().1];
        assert!(parts[0].len() <= size(&batch[1]));

        let mut events = Vec::new();
        decode(&parts, &mut events).unwrap();
        assert!(events == batch);
    }

    #[test]
    fn a_newer_envelope_is_refused() {
        let mut message = encode(HEADER, &[], &[]).to_vec();
        message[0] += 1;
        let error = wire::decode::<Header>(&message.into()).err();
        assert!(matches!(error, Some(wire::Unreadable::Newer(2))));
    }
}
