//! The rows that this node should have in the table, and those that it has yet to write.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};

use tokio::sync::oneshot;

use super::Room;
use super::row::{Row, Serial};

#[derive(Default)]
pub(super) struct Own {
    rows: BTreeMap<Serial, Row>,
    counts: HashMap<Room, Serial>,
    last: Serial,
    due: Due,
}

/// What the next round of writing is for.
#[derive(Default)]
pub(super) struct Due {
    /// Each with whether the table may hold it. One that comes and goes unwritten leaves no trace.
    pub(super) rows: BTreeMap<Serial, bool>,
    pub(super) waiting: Vec<oneshot::Sender<()>>,
}

impl Own {
    pub(super) fn add(&mut self, row: Row) -> Serial {
        self.last += 1;
        self.rows.insert(self.last, row);
        self.due.rows.insert(self.last, false);
        self.last
    }

    pub(super) fn replace(&mut self, serial: Serial, row: Row) {
        self.rows.insert(serial, row);
        self.due.rows.entry(serial).or_insert(true);
    }

    pub(super) fn counted_rooms(&self) -> usize {
        self.counts.len()
    }

    /// Adds a seat to the room's count.
    pub(super) fn count(&mut self, room: Room) -> Serial {
        if let Some(&serial) = self.counts.get(&room) {
            let seats = self.rows[&serial].seats();
            self.replace(serial, Row::Count(room, seats + 1));
            return serial;
        }
        let serial = self.add(Row::Count(room.clone(), 1));
        self.counts.insert(room, serial);
        serial
    }

    /// Undoes one [`add`](Self::add) or [`count`](Self::count).
    pub(super) fn release(&mut self, serial: Serial) {
        match self.rows.remove(&serial) {
            Some(Row::Count(room, seats @ 2..)) => {
                return self.replace(serial, Row::Count(room, seats - 1));
            }
            Some(Row::Count(room, _)) => drop(self.counts.remove(&room)),
            _ => {}
        }
        match self.due.rows.entry(serial) {
            Entry::Occupied(unwritten) if !unwritten.get() => drop(unwritten.remove()),
            entry => drop(entry.or_insert(true)),
        }
    }

    /// Ends when all changes so far are written, or fails with their write.
    pub(super) fn wait(&mut self) -> oneshot::Receiver<()> {
        let (done, written) = oneshot::channel();
        self.due.waiting.push(done);
        written
    }

    pub(super) fn keep_waiting(&mut self, waiting: Vec<oneshot::Sender<()>>) {
        self.due.waiting.extend(waiting);
    }

    pub(super) fn get(&self, serial: Serial) -> Option<&Row> {
        self.rows.get(&serial)
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &Row> {
        self.rows.values()
    }

    /// A row that never changes, and so need not be held a second time as the table has it.
    pub(super) fn constant(&self, serial: Serial) -> Option<Row> {
        (self.get(serial).filter(|row| matches!(row, Row::Member(_)))).cloned()
    }

    pub(super) fn take_due(&mut self) -> Due {
        std::mem::take(&mut self.due)
    }

    pub(super) fn write_again(&mut self, serials: impl Iterator<Item = Serial>) {
        self.due.rows.extend(serials.map(|serial| (serial, true)));
    }

    pub(super) fn write_all_again(&mut self) {
        (self.due.rows).extend(self.rows.keys().map(|serial| (*serial, true)));
    }
}
