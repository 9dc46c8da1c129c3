//! One log's events and numbers.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use compact_str::CompactString;
use smallvec::smallvec;

use super::codec::{Body, Fields};
use super::keep::Bounds;
use super::{Epoch, Millis, Position, Stamp};
use crate::Event;
use crate::storage::StorageError;

/// What a slot costs beside its body, and a label beside its text.
const SLOT_OVERHEAD: usize = 80;
const LABEL_OVERHEAD: usize = 64;

/// The latest events of a log, with no holes: the last has the offset `head`.
pub(super) struct Kept {
    pub(super) state: State,
    slots: VecDeque<Slot>,
    /// Each label with its event's offset.
    labels: BTreeSet<(Arc<str>, u64)>,
    bytes: usize,
}

#[derive(Clone)]
pub(super) struct State {
    pub(super) tenant: CompactString,
    pub(super) name: CompactString,
    pub(super) epoch: Epoch,
    pub(super) head: u64,
    pub(super) bounds: Bounds,
    /// When the last event was added.
    pub(super) written: Millis,
    /// The hash of its events' topic, while they have all had just that one.
    pub(super) sole_topic: Option<u64>,
}

#[derive(Clone)]
pub(super) struct Slot {
    /// Counts the kept events of all logs.
    pub(super) serial: u64,
    pub(super) time: Millis,
    pub(super) label: Option<Arc<str>>,
    pub(super) body: Body,
}

impl Kept {
    pub(super) fn new(state: State) -> Self {
        Self {
            state,
            slots: VecDeque::new(),
            labels: BTreeSet::new(),
            bytes: 0,
        }
    }

    pub(super) fn head(&self) -> Position {
        Position::new(self.state.epoch, self.state.head)
    }

    /// The offset of the last event that is gone.
    pub(super) fn floor(&self) -> u64 {
        self.state.head - self.slots.len() as u64
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn slots(&self) -> &VecDeque<Slot> {
        &self.slots
    }

    /// The events above the offset `after` and up to `through`, as far as they are kept, each with
    /// its offset.
    pub(super) fn range(
        &self,
        after: u64,
        through: u64,
    ) -> impl DoubleEndedIterator<Item = (u64, &Slot)> {
        let floor = self.floor();
        let index = |offset: u64| (offset.clamp(floor, self.state.head) - floor) as usize;
        (index(after)..index(through)).map(move |at| (floor + at as u64 + 1, &self.slots[at]))
    }

    /// The offset of the oldest kept event with this label.
    pub(super) fn find(&self, label: &str) -> Option<u64> {
        let (found, offset) = self.labels.range((Arc::from(label), 0)..).next()?;
        (**found == *label).then_some(*offset)
    }

    pub(super) fn push(&mut self, slot: Slot) {
        self.state.head += 1;
        self.bytes += slot.size();
        if let Some(label) = &slot.label {
            self.labels.insert((Arc::clone(label), self.state.head));
        }
        if self.slots.capacity() == 0 {
            // Many logs never hold a second event.
            self.slots.reserve_exact(1);
        }
        self.slots.push_back(slot);
    }

    /// Drops the oldest events for as long as `is_over` says so, and tells how many.
    pub(super) fn drop_while(&mut self, is_over: impl Fn(&Self) -> bool) -> usize {
        let before = self.slots.len();
        while is_over(self)
            && let Some(slot) = self.slots.pop_front()
        {
            self.bytes -= slot.size();
            if let Some(label) = slot.label {
                self.labels.remove(&(label, self.floor()));
            }
        }
        if self.slots.len() < self.slots.capacity() / 4 {
            self.slots.shrink_to(self.slots.len() * 2);
        }
        before - self.slots.len()
    }

    pub(super) fn is_over_bounds(&self) -> bool {
        let Bounds { count, bytes, .. } = self.state.bounds;
        self.slots.len() as u64 > count || bytes.is_some_and(|limit| self.bytes as u64 > limit)
    }

    /// When its oldest event goes.
    pub(super) fn expiry(&self) -> Option<Millis> {
        let (oldest, Bounds { age, idle, .. }) = (self.slots.front()?, self.state.bounds);
        let aged = age.map(|age| oldest.time.saturating_add(age));
        let idled = idle.map(|idle| self.state.written.saturating_add(idle));
        aged.into_iter().chain(idled).min()
    }

    /// When it is forgotten. This does not depend on what a node still holds of it.
    pub(super) fn end(&self) -> Millis {
        let bounds = self.state.bounds;
        let life = bounds.age.max(bounds.idle).unwrap_or(0);
        self.state.written.saturating_add(bounds.remember.max(life))
    }
}

impl Slot {
    pub(super) fn size(&self) -> usize {
        let label = self.label.as_ref();
        self.body.len() + SLOT_OVERHEAD + label.map_or(0, |label| label.len() + LABEL_OVERHEAD)
    }

    /// The event, as the named log has it at `position`.
    pub(super) fn event(&self, log: &str, position: Position) -> Result<Event, StorageError> {
        let mut event = Fields::read(&self.body)?.into_event()?;
        event.set_stamp(Some(Stamp {
            time: self.time,
            positions: smallvec![(log.into(), position)],
        }));
        Ok(event)
    }
}
