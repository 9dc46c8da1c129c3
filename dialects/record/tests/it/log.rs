//! Two nodes behind one log, one of them on a store written outside the crate.

use std::collections::BTreeMap;
use std::sync::Arc;

use isogloss_core::async_trait;
use isogloss_record::store::{RecordStore, Scan, Transaction, View, Visitor};
use isogloss_record::wire::SubmissionCode;
use isogloss_record::{
    Filter, LogEntry, Record, RecordLog, Reference, Relay, StoreError, Timestamp,
};
use parking_lot::{Mutex, MutexGuard};

use crate::support::Server;
use crate::vectors::{bytes, list};

#[derive(Clone, Default)]
struct Log(Arc<tokio::sync::Mutex<LogState>>);

#[derive(Default)]
struct LogState {
    leader: Option<Relay>,
    entries: Vec<LogEntry>,
}

#[async_trait]
impl RecordLog for Log {
    async fn append(&self, entries: Vec<LogEntry>) -> Result<Vec<SubmissionCode>, StoreError> {
        let mut log = self.0.lock().await;
        log.entries.extend(entries.clone());
        log.leader
            .as_ref()
            .unwrap()
            .apply(entries, log.entries.len() as u64)
            .await
    }
}

#[tokio::test]
async fn nodes_that_apply_one_log_agree_however_they_batch_it() {
    let log = Log::default();
    let leader = Server::configured(|builder| builder.log(log.clone()));
    log.0.lock().await.leader = Some(leader.relay.clone());
    let follower = Server::on(Unindexed::default(), |builder| builder);
    let (mut on_leader, mut on_follower) = (leader.connect().await, follower.connect().await);
    on_leader.subscribe(&Filter::default()).await;
    on_follower.subscribe(&Filter::default()).await;

    let records: Vec<_> = list("valid")
        .iter()
        .map(|v| Record::parse(bytes(v)).unwrap())
        .collect();
    let codes = leader.connect().await.submit(&records).await;
    assert!(codes.contains(&SubmissionCode::REJECTED_REQUIRES_AUTHZ));

    let entries = log.0.lock().await.entries.clone();
    assert_eq!(entries.len(), records.len());
    for (position, (entry, code)) in (1..).zip(entries.iter().zip(codes)) {
        assert_eq!(
            follower
                .relay
                .apply(vec![entry.clone()], position)
                .await
                .unwrap(),
            [code]
        );
    }
    assert_eq!(
        on_follower.unsubscribe().await,
        on_leader.unsubscribe().await
    );
    assert_eq!(
        on_follower.oldest_first().await,
        on_leader.oldest_first().await
    );

    let position = follower.relay.position().await.unwrap();
    assert_eq!(position, entries.len() as u64);
    assert!(follower.relay.apply(entries, position).await.is_err());
}

/// The least that a store can be.
#[derive(Default)]
struct Unindexed(Mutex<State>);

#[derive(Clone, Default)]
struct State {
    position: u64,
    records: BTreeMap<Reference, (Record, Timestamp)>,
}

struct Draft<'a>(State, MutexGuard<'a, State>);

impl RecordStore for Unindexed {
    fn snapshot(&self) -> Result<Box<dyn View + Send>, StoreError> {
        Ok(Box::new(self.0.lock().clone()))
    }

    fn begin(&self) -> Result<Box<dyn Transaction + '_>, StoreError> {
        let committed = self.0.lock();
        Ok(Box::new(Draft(committed.clone(), committed)))
    }
}

impl View for State {
    fn position(&self) -> Result<u64, StoreError> {
        Ok(self.position)
    }

    fn get(&self, reference: &Reference) -> Result<Option<Record>, StoreError> {
        let mut records = self.records.values().map(|(record, _)| record);
        Ok(records
            .find(|record| [record.id(), record.address()].contains(reference))
            .cloned())
    }

    fn scan(&self, scan: &Scan<'_>, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        let _ = self
            .records
            .range(scan.ids())
            .rev()
            .try_for_each(|(_, (record, received))| visit(record.borrowed(), *received));
        Ok(())
    }
}

impl Transaction for Draft<'_> {
    fn view(&self) -> &dyn View {
        &self.0
    }

    fn insert(&mut self, record: &Record, received: Timestamp) -> Result<(), StoreError> {
        self.0
            .records
            .insert(record.id(), (record.clone(), received));
        Ok(())
    }

    fn remove(&mut self, record: &Record) -> Result<(), StoreError> {
        self.0.records.remove(&record.id());
        Ok(())
    }

    fn commit(self: Box<Self>, position: u64) -> Result<(), StoreError> {
        let Self(draft, mut committed) = *self;
        *committed = State { position, ..draft };
        Ok(())
    }
}
