//! A custom record store, in memory. It forgets all at exit and copies itself for each
//! transaction, so it suits tests and nothing larger.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use isogloss_record::store::{RecordStore, Scan, Transaction, View, Visitor};
use isogloss_record::{Record, Reference, StoreError, Timestamp};

/// The store.
#[derive(Debug, Default)]
pub struct MemoryStore {
    committed: Mutex<State>,
    writer: Mutex<()>,
}

#[derive(Debug, Default, Clone)]
struct State {
    position: u64,
    /// Each record, under its ID and again under its address.
    records: Arc<BTreeMap<Reference, (Record, Timestamp)>>,
}

/// The one writer's copy of the state.
struct Draft<'a> {
    state: State,
    store: &'a MemoryStore,
    _writer: MutexGuard<'a, ()>,
}

impl RecordStore for MemoryStore {
    fn snapshot(&self) -> Result<Box<dyn View + Send>, StoreError> {
        Ok(Box::new(lock(&self.committed).clone()))
    }

    fn begin(&self) -> Result<Box<dyn Transaction + '_>, StoreError> {
        let _writer = lock(&self.writer);
        let state = lock(&self.committed).clone();
        Ok(Box::new(Draft {
            state,
            store: self,
            _writer,
        }))
    }
}

impl View for State {
    fn position(&self) -> Result<u64, StoreError> {
        Ok(self.position)
    }

    fn get(&self, reference: &Reference) -> Result<Option<Record>, StoreError> {
        Ok(self
            .records
            .get(reference)
            .map(|(record, _)| record.clone()))
    }

    fn scan(&self, scan: &Scan<'_>, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let mut newest_first = self.records.range(scan.ids()).rev();
        _ = newest_first
            .try_for_each(|(_, (record, received))| visit(record.borrowed(), *received));
        Ok(())
    }
}

impl Transaction for Draft<'_> {
    fn view(&self) -> &dyn View {
        &self.state
    }

    fn insert(&mut self, record: &Record, received: Timestamp) -> Result<(), StoreError> {
        let entries = [record.id(), record.address()].map(|key| (key, (record.clone(), received)));
        Arc::make_mut(&mut self.state.records).extend(entries);
        Ok(())
    }

    fn remove(&mut self, record: &Record) -> Result<(), StoreError> {
        let records = Arc::make_mut(&mut self.state.records);
        records.remove(&record.id());
        records.remove(&record.address());
        Ok(())
    }

    fn commit(self: Box<Self>, position: u64) -> Result<(), StoreError> {
        *lock(&self.store.committed) = State {
            position,
            ..self.state
        };
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
