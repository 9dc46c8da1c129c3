//! Reads the stored results of one request from a snapshot, a page at a time.

use std::{
    ops::{ControlFlow, Range},
    sync::Arc,
};

use crate::schedule::acts_for;
use crate::store::{IndexKey, RecordStore, Scan, View};
use crate::{Filter, Flags, PublicKey, Record, Reference, StoreError};

/// A page ends with the record that takes it past this many bytes.
const PAGE_BYTES: usize = 128 << 10;

/// A page also ends after this much work, so that a search which finds little still takes turns
/// with others and can be cancelled. Work is counted in bytes looked at, plus a price per look-up.
const PAGE_WORK: usize = 4 << 20;
const LOOKUP_WORK: usize = 512;

/// What a Get, Query or Subscribe asks of the store.
pub(crate) enum Request {
    Get(Vec<Reference>),
    Search { filter: Arc<Filter>, limit: u32 },
}

impl Request {
    /// The bytes that the client sent for it.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Get(references) => size_of_val(&references[..]),
            Self::Search { filter, .. } => filter.as_bytes().len(),
        }
    }
}

pub(crate) struct Cursor {
    snapshot: Box<dyn View + Send>,
    viewer: Option<PublicKey>,
    filter: Arc<Filter>,
    keys: Option<Vec<IndexKey>>,
    /// The IDs not yet looked at, ascending.
    ranges: Vec<Range<Reference>>,
    wanted: u64,
}

impl Cursor {
    pub(crate) fn open(
        store: &dyn RecordStore,
        request: Request,
        viewer: Option<PublicKey>,
    ) -> Result<Self, StoreError> {
        let snapshot = store.snapshot()?;
        let (ranges, filter, limit) = match request {
            Request::Get(references) => (resolve(&*snapshot, references)?, Arc::default(), 0),
            Request::Search { filter, limit } => (filter.id_ranges(), filter, limit),
        };
        Ok(Self {
            snapshot,
            viewer,
            keys: filter.index_keys(),
            filter,
            ranges,
            wanted: if limit == 0 { u64::MAX } else { limit.into() },
        })
    }

    pub(crate) fn position(&self) -> Result<u64, StoreError> {
        self.snapshot.position()
    }

    pub(crate) fn is_done(&self) -> bool {
        self.wanted == 0 || self.ranges.is_empty()
    }

    /// Passes the next results, perhaps none, to `emit`, newest first.
    pub(crate) fn page(&mut self, mut emit: impl FnMut(Record<&[u8]>)) -> Result<(), StoreError> {
        let (mut bytes, mut work) = (0, 0);
        let is_full = |bytes, work| bytes >= PAGE_BYTES || work >= PAGE_WORK;
        while self.wanted > 0
            && !is_full(bytes, work)
            && let Some(ids) = self.ranges.pop()
        {
            work += LOOKUP_WORK * self.keys.as_ref().map_or(1, Vec::len);
            let scan = Scan {
                ids,
                keys: self.keys.as_deref(),
            };
            let mut outcome = Ok(());
            self.snapshot.scan(&scan, &mut |record, received| {
                work += LOOKUP_WORK + record.as_bytes().len();
                if self.filter.matches(&record, received) {
                    match may_see(&*self.snapshot, self.viewer, &record) {
                        Ok(true) => {
                            bytes += record.as_bytes().len();
                            self.wanted -= 1;
                            emit(record);
                        }
                        Ok(false) => {}
                        Err(error) => outcome = Err(error),
                    }
                }
                if self.wanted > 0 && !is_full(bytes, work) && outcome.is_ok() {
                    return ControlFlow::Continue(());
                }
                let rest = scan.ids.start..record.id();
                self.ranges.extend((!rest.is_empty()).then_some(rest));
                ControlFlow::Break(())
            })?;
            outcome?;
        }
        Ok(())
    }
}

/// One range for each distinct record that `references` may name, ascending.
fn resolve(
    view: &dyn View,
    mut references: Vec<Reference>,
) -> Result<Vec<Range<Reference>>, StoreError> {
    references.sort_unstable();
    references.dedup();
    let mut ids = Vec::with_capacity(references.len());
    for reference in references {
        match reference.is_address() {
            true => ids.extend(view.get(&reference)?.map(|record| record.id())),
            false => ids.push(reference),
        }
    }
    ids.sort_unstable();
    ids.dedup();
    Ok(ids.into_iter().map(|id| id..successor(id)).collect())
}

/// The next reference in order. An ID starts with a 0 bit, so it has one.
fn successor(id: Reference) -> Reference {
    let mut bytes = *id.as_bytes();
    for byte in bytes.iter_mut().rev() {
        *byte = byte.wrapping_add(1);
        if *byte != 0 {
            break;
        }
    }
    Reference::from_bytes(bytes)
}

fn may_see(
    view: &dyn View,
    viewer: Option<PublicKey>,
    record: &Record<&[u8]>,
) -> Result<bool, StoreError> {
    if !record.flags().contains(Flags::TO_RECIPIENTS) {
        return Ok(true);
    }
    let Some(viewer) = viewer else {
        return Ok(false);
    };
    for user in record.recipients() {
        if acts_for(view, viewer, user)? {
            return Ok(true);
        }
    }
    Ok(false)
}
