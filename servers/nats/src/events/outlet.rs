//! Publishing.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use isogloss_core::{Event, Unavailable};
use tokio::sync::{Mutex, MutexGuard, watch};
use tokio::time::{Instant, timeout_at};

use super::envelope::{self, Header, RESERVE};
use crate::link::{Link, NodeId};

/// A larger publish travels as several batches. The hub fans out no more than this at once either.
pub(super) const BATCH_BYTES: usize = 256 << 10;

/// How much is sent between round trips, so that a request to pause is heard in time.
const WINDOW_BYTES: usize = 1 << 20;

/// A pause that is not renewed ends after this, since the node that asked may have died.
pub(super) const PAUSE_LEASE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Outlet {
    turn: Mutex<Turn>,
    /// The nodes that are behind with our events, and until when each is waited for.
    pauses: watch::Sender<HashMap<NodeId, Instant>>,
}

/// Held while sending, so that numbers are in order on the wire and batches do not mingle.
#[derive(Default)]
pub(crate) struct Turn {
    pub(crate) pulse: u64,
    serial: u64,
    unconfirmed_bytes: usize,
}

/// Returns once the broker has the events, and this node has delivered its share of them.
pub(crate) async fn publish(link: &Link, events: &[Event]) -> Result<(), Unavailable> {
    let limit = BATCH_BYTES.min(link.client.max_payload().saturating_sub(RESERVE));
    let mut rest = events;
    while !rest.is_empty() {
        let mut total = 0;
        let fitting = rest.iter().take_while(|event| {
            total += envelope::size(event);
            total <= limit
        });
        let batch;
        (batch, rest) = rest.split_at(fitting.count().max(1));
        link.guard(link.outlet.unpaused()).await?;
        send(link, batch).await?;
    }
    link.confirm().await?;
    for run in events.chunk_by(|a, b| a.tenant() == b.tenant()) {
        let tenant = link.local.subjects.tenant(run[0].tenant());
        link.guard(link.inbox.delivered(&tenant)).await?;
    }
    Ok(())
}

impl Outlet {
    pub(crate) async fn turn(&self) -> MutexGuard<'_, Turn> {
        self.turn.lock().await
    }

    pub(crate) fn pause(&self, by: NodeId) {
        let now = Instant::now();
        self.pauses.send_modify(|pauses| {
            pauses.retain(|_, until| *until > now);
            pauses.insert(by, now + PAUSE_LEASE);
        });
    }

    pub(crate) fn resume(&self, by: NodeId) {
        self.pauses
            .send_if_modified(|pauses| pauses.remove(&by).is_some());
    }

    async fn unpaused(&self) {
        let mut pauses = self.pauses.subscribe();
        loop {
            let until = pauses.borrow_and_update().values().copied().max();
            match until.filter(|until| *until > Instant::now()) {
                Some(until) => drop(timeout_at(until, pauses.changed()).await),
                None => return,
            }
        }
    }
}

/// Sends a part on each subject. A node cannot tell which part is its last, so every subject but the
/// final one then gets an empty message to say that the batch is complete.
async fn send(link: &Link, batch: &[Event]) -> Result<(), Unavailable> {
    let mut topics = BTreeMap::<_, Vec<u32>>::new();
    for (place, event) in (0..).zip(batch) {
        let key = (event.tenant(), event.topic());
        topics.entry(key).or_default().push(place);
    }
    let subjects = &link.local.subjects;
    let parts: Vec<_> = (topics.into_iter())
        .map(|((tenant, topic), places)| (subjects.event(tenant, topic), places))
        .collect();
    let last = parts.len() - 1;
    let full = parts.iter().map(|(subject, places)| (subject, &places[..]));
    let empty = parts[..last].iter().map(|(subject, _)| (subject, &[][..]));
    let messages: Vec<_> = full.chain(empty).collect();

    let mut turn = link.outlet.turn().await;
    let first = turn.serial + 1;
    for (at, (subject, places)) in messages.into_iter().enumerate() {
        turn.serial += 1;
        let header = Header {
            origin: link.id,
            pulse: turn.pulse,
            serial: turn.serial,
            batch: first,
            completes: at >= last,
        };
        let payload = envelope::encode(header, batch, places);
        turn.unconfirmed_bytes += payload.len();
        link.send(subject, payload).await?;
    }
    if turn.unconfirmed_bytes > WINDOW_BYTES {
        link.echo().await?;
        turn.unconfirmed_bytes = 0;
    }
    Ok(())
}
