//! Where records are kept: the [`RecordStore`] trait, and the default [`DiskStore`].
//!
//! A store only keeps records and finds them. Duplicates, replacement, filters, limits and who may
//! see what are decided above it, in the same way for every store. All calls may block: the relay
//! never makes them on an I/O thread.

#[cfg(feature = "disk")]
mod disk;
#[cfg(feature = "disk")]
mod environment;
mod index;

use std::ops::{ControlFlow, Range};

#[cfg(feature = "disk")]
pub use self::disk::DiskStore;
pub use self::index::IndexKey;
use crate::{Record, Reference, StoreError, Timestamp};

/// Transactional storage for records.
pub trait RecordStore: Send + Sync + 'static {
    /// A view of everything committed so far, which later commits do not change. One is held for
    /// as long as a result streams, so it must not block writers.
    fn snapshot(&self) -> Result<Box<dyn View + Send>, StoreError>;

    /// Starts a transaction, waiting for any other to end.
    fn begin(&self) -> Result<Box<dyn Transaction + '_>, StoreError>;
}

/// Reads one consistent state of a store.
pub trait View {
    /// What the last [`Transaction::commit`] was given, or 0 in a new store.
    fn position(&self) -> Result<u64, StoreError>;

    /// The record with this ID, or at this address.
    fn get(&self, reference: &Reference) -> Result<Option<Record>, StoreError>;

    /// Shows `visit` the records that `scan` selects and their times of receipt, each once, by
    /// descending ID, until it breaks. `visit` may call this view again.
    fn scan(&self, scan: &Scan<'_>, visit: &mut Visitor<'_>) -> Result<(), StoreError>;
}

/// Changes to a store. Dropping it discards them.
pub trait Transaction {
    /// The store as it would be with the changes so far.
    fn view(&self) -> &dyn View;

    /// Adds a record, whose ID and address are both free.
    fn insert(&mut self, record: &Record, received: Timestamp) -> Result<(), StoreError>;

    /// Removes a stored record.
    fn remove(&mut self, record: &Record) -> Result<(), StoreError>;

    /// Makes the changes and `position` durable, all or nothing. Success is reported to clients as
    /// OK, so it must mean that they survive a power cut.
    fn commit(self: Box<Self>, position: u64) -> Result<(), StoreError>;
}

/// Takes the records of a [`View::scan`], each with its time of receipt.
pub type Visitor<'a> = dyn FnMut(Record<&[u8]>, Timestamp) -> ControlFlow<()> + 'a;

/// The candidates for a query.
#[derive(Clone, Debug)]
pub struct Scan<'a> {
    pub(crate) ids: Range<Reference>,
    pub(crate) keys: Option<&'a [IndexKey]>,
}

impl Scan<'_> {
    /// Selects every record.
    pub fn all() -> Self {
        let ids = Reference::first_at(0)..Reference::first_at(u64::MAX);
        Self { ids, keys: None }
    }

    /// Only records with an ID in this range, which is not empty, may be visited.
    pub fn ids(&self) -> Range<Reference> {
        self.ids.clone()
    }

    /// If present, records that have none of these among [their keys](IndexKey::of) can be
    /// skipped. A store without an index may visit them all the same.
    pub fn keys(&self) -> Option<&[IndexKey]> {
        self.keys
    }
}
