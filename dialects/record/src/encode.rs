//! From an accepted record to an event, and from that event to a frame.
//!
//! A public record is found by its [`IndexKey`]s. A TO_RECIPIENTS record has a topic of its own,
//! where it is found by the keys of the connections that may see it. So a feed's filter need not
//! know whose it is, and equal filters can be shared.

use isogloss_core::{Encoder, Event, Key, Skip};

use crate::dialect::NAME;
use crate::store::IndexKey;
use crate::wire::record_infix;
use crate::{Filter, Flags, LogEntry, PublicKey, Record, Timestamp};

const PUBLIC: &str = "record";
const PRIVATE: &str = "record.private";

/// The event for an accepted record. Only a TO_RECIPIENTS record has an `audience`.
pub(crate) fn event(entry: &LogEntry, audience: Option<&[PublicKey]>, position: u64) -> Event {
    let record = entry.record.as_bytes();
    let mut bytes = Vec::with_capacity(12 + record.len());
    bytes.extend(entry.received.as_millis().to_le_bytes());
    bytes.extend((record.len() as u32).to_le_bytes());
    bytes.extend(record);
    bytes.extend(audience.into_iter().flatten().flat_map(PublicKey::as_bytes));

    let topic = if audience.is_some() { PRIVATE } else { PUBLIC };
    let event = Event::new(topic).with_dialect(NAME).with_bytes(bytes);
    match entry.record.flags().contains(Flags::EPHEMERAL) {
        // It is in no snapshot, so no subscription may skip it as already sent.
        true => event,
        false => event.with_position(position),
    }
}

/// The keys that find every record which `filter` matches and `viewer` may see.
pub(crate) fn feed_keys(filter: &Filter, viewer: Option<PublicKey>) -> Vec<Key> {
    let mut keys = match filter.index_keys() {
        None => vec![Key::topic(PUBLIC)],
        // This finds nothing, but keeps the connection from counting as idle.
        Some(keys) if keys.is_empty() => vec![Key::item(PUBLIC, [])],
        Some(keys) => keys
            .iter()
            .map(|key| Key::item(PUBLIC, key.as_bytes()))
            .collect(),
    };
    keys.extend(viewer.map(|viewer| Key::item(PRIVATE, viewer.as_bytes())));
    keys
}

pub(crate) fn index_ids(event: &Event, add: &mut dyn FnMut(&[u8])) {
    let Some(accepted) = Accepted::of(event) else {
        return;
    };
    if event.topic() == PRIVATE {
        accepted.audience.iter().for_each(|key| add(key));
    } else {
        IndexKey::of(&accepted.record)
            .iter()
            .for_each(|key| add(key.as_bytes()));
    }
}

/// Writes a Record message, less the prefix that each feed adds.
pub(crate) fn frame(event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
    let skip = Skip::new("this dialect carries only the records that its clients submit");
    let accepted = Accepted::of(event).ok_or(skip)?;
    let record = accepted.record.as_bytes();
    frame
        .push_bytes(&record_infix(record).map_err(|_| skip)?)
        .push_bytes(record);
    Ok(())
}

/// What [`event`] put into an event.
pub(crate) struct Accepted<'a> {
    pub(crate) record: Record<&'a [u8]>,
    pub(crate) received: Timestamp,
    audience: &'a [[u8; 32]],
}

impl<'a> Accepted<'a> {
    pub(crate) fn of(event: &'a Event) -> Option<Self> {
        event.dialect().filter(|dialect| *dialect == NAME)?;
        let (received, rest) = event.bytes().split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let (record, audience) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        Some(Self {
            record: Record::parse_trusted(record).ok()?,
            received: Timestamp::from_millis(u64::from_le_bytes(*received)),
            audience: audience.as_chunks().0,
        })
    }
}
