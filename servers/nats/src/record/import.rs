//! Adding the records of a single node's store that the log lacks.

use std::collections::HashMap;
use std::sync::Arc;

use isogloss_core::{BoxError, async_trait};
use isogloss_record::store::RecordStore;
use isogloss_record::{Flags, LogEntry, PublicKey, Reference, StoreError};
use parking_lot::Mutex;

use super::indexer::{Codes, Indexer, Target};
use super::pack::pack;
use super::{ATTEMPTS, MISSING, NatsRecordLog, Scanner};
use crate::stream;

/// The highest ID that the log has for each address and signer.
#[derive(Default)]
struct Census(Mutex<HashMap<(Reference, PublicKey), Reference>>);

/// `log` must be one that nothing else follows.
pub(super) async fn run(log: NatsRecordLog, store: impl RecordStore) -> Result<u64, BoxError> {
    let (nats, journal) = (&log.0.nats, &log.0.journal);
    let census = Arc::<Census>::default();
    let _following = stream::follow(nats, journal, Indexer::new(&log, census.clone())).await?;
    let link = nats.links.current();
    let mut scanner = Scanner::new(move || store.snapshot());
    let mut count = 0;
    loop {
        let mut entries = scanner.next().await?;
        if entries.is_empty() {
            return Ok(count);
        }
        census.drop_known(&mut entries);
        count += entries.len() as u64;
        for _ in 0..ATTEMPTS {
            let last = log.store(&link, &pack(&entries, &link)).await?;
            journal.applied_here(&link, last).await?;
            census.drop_known(&mut entries);
        }
        if !entries.is_empty() {
            return Err(MISSING.into());
        }
    }
}

impl Census {
    fn note(&self, entries: &[LogEntry]) {
        let mut highest = self.0.lock();
        let records = entries.iter().map(LogEntry::record);
        for record in records.filter(|it| !it.flags().contains(Flags::EPHEMERAL)) {
            let id = highest.entry((record.address(), record.signing_key()));
            let id = id.or_insert(record.id());
            *id = record.id().max(*id);
        }
    }

    fn drop_known(&self, entries: &mut Vec<LogEntry>) {
        let highest = self.0.lock();
        entries.retain(|entry| {
            let record = entry.record();
            let known = highest.get(&(record.address(), record.signing_key()));
            known.is_none_or(|id| *id < record.id())
        });
    }
}

#[async_trait]
impl Target for Census {
    async fn position(&self) -> Result<u64, StoreError> {
        Ok(0)
    }

    async fn apply(&self, entries: Vec<LogEntry>, _: u64) -> Result<Codes, StoreError> {
        self.note(&entries);
        Ok(Vec::new())
    }

    async fn restore(&self, entries: Vec<LogEntry>, _: u64) -> Result<(), StoreError> {
        self.note(&entries);
        Ok(())
    }

    fn interrupt(&self) {}
}
