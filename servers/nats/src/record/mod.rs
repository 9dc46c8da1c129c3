//! The record dialect's log: one stream that puts all nodes' submissions in one order.

mod indexer;
mod pack;

use std::collections::HashMap;
use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

use isogloss_core::storage::StorageError;
use isogloss_core::{BoxError, async_trait};
use isogloss_record::store::{RecordStore, Scan};
use isogloss_record::wire::SubmissionCode;
use isogloss_record::{LogEntry, RecordLog, Relay, StoreError};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use self::indexer::Indexer;
use self::pack::{Entry, Item, Pack, is_passing, pack, piece_bytes};
use crate::link::Link;
use crate::stream::{self, Journal, Spec};
use crate::{Nats, wire};

const VERSION: u32 = 1;

/// The last tokens of the subjects. Ephemeral records have their own, to be swept away by.
const LASTING: &str = "lasting";
const PASSING: &str = "passing";

/// How many records an import sends at once.
const IMPORT_GROUP: usize = 256;

/// A [`RecordLog`] in JetStream. Cloning is cheap.
///
/// ```no_run
/// # use isogloss_nats::{Nats, NatsRecordLog};
/// # use isogloss_record::{Relay, store::DiskStore};
/// # async fn start(nats: Nats, hub: isogloss_core::Hub) -> Result<(), isogloss_core::BoxError> {
/// let log = NatsRecordLog::open(&nats, "default").await?;
/// let store = DiskStore::open(format!("records-{}", log.id()))?;
/// let relay = Relay::builder(&hub, store).log(log.clone()).build();
/// let following = log.follow(&relay).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct NatsRecordLog(Arc<Inner>);

/// Keeps a relay up to date with its log, until it is dropped.
#[derive(Debug)]
#[must_use = "the relay stops following its log when this is dropped"]
pub struct Following {
    _task: JoinSet<()>,
}

struct Inner {
    nats: Nats,
    journal: Arc<Journal>,
    id: String,
    /// This node's packs in flight by ticket, with their codes once they are applied.
    verdicts: Mutex<HashMap<u64, Vec<SubmissionCode>>>,
}

impl NatsRecordLog {
    /// Opens or creates the log of this name.
    pub async fn open(nats: &Nats, name: &str) -> Result<Self, StorageError> {
        let (name, subjects) = nats.local.subjects.stream("records", name);
        let spec = Spec {
            name,
            subjects,
            version: VERSION,
            is_durable: true,
            is_keyed: false,
        };
        Ok(Self(Arc::new(Inner {
            id: spec.prepare(nats).await?.id,
            nats: nats.clone(),
            journal: Arc::new(Journal::new(spec)),
            verdicts: Mutex::default(),
        })))
    }

    /// Letters and digits that no other log has. A store's positions are those of one log, so name
    /// the node's store after this.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Applies the log to `relay`, and returns once it has caught up. From then on the node is ready
    /// only while it stays so. Call it once, with the relay that was built with this log.
    pub async fn follow(&self, relay: &Relay) -> Result<Following, StorageError> {
        let indexer = Indexer {
            log: self.clone(),
            relay: relay.clone(),
            position: 0,
        };
        let _task = stream::follow(&self.0.nats, &self.0.journal, indexer).await?;
        Ok(Following { _task })
    }

    /// Appends all records of a single node's store, as if their signers had submitted them, and
    /// returns their number. Doing it twice changes no node's store.
    pub async fn import(&self, store: impl RecordStore) -> Result<u64, StorageError> {
        let (found, mut entries) = mpsc::channel(IMPORT_GROUP);
        let scan = tokio::task::spawn_blocking(move || {
            let snapshot = store.snapshot()?;
            snapshot.scan(&Scan::all(), &mut |record, received| {
                let entry = LogEntry::new(record.to_shared(), received, Some(record.signing_key()));
                match found.blocking_send(entry) {
                    Ok(()) => ControlFlow::Continue(()),
                    Err(_) => ControlFlow::Break(()),
                }
            })
        });
        let link = self.0.nats.links.working().await;
        let (mut group, mut count) = (Vec::new(), 0);
        while entries.recv_many(&mut group, IMPORT_GROUP).await > 0 {
            let packs = pack(&group, &link);
            self.store(&link, &packs)
                .await
                .map_err(StorageError::Failed)?;
            count += group.drain(..).count() as u64;
        }
        let scanned = scan.await.map_err(StorageError::failed)?;
        scanned.map(|()| count).map_err(StorageError::failed)
    }

    /// Gives the position of the last pack.
    async fn store(&self, link: &Link, packs: &[Pack<'_>]) -> Result<u64, BoxError> {
        let journal = &self.0.journal;
        let mut messages = Vec::with_capacity(packs.len());
        for &Pack { ticket, entries } in packs {
            let token = if is_passing(&entries[0]) {
                PASSING
            } else {
                LASTING
            };
            let entries: Vec<_> = entries.iter().map(Entry::from).collect();
            let mut rest = wire::encode(&entries);
            let mut pieces = Vec::new();
            while rest.len() > piece_bytes(link) {
                let piece = Item::Piece(rest.split_to(piece_bytes(link)));
                pieces.push((token, wire::encode(&piece)));
            }
            let pieces = journal.store(link, &pieces).await?;
            messages.push((
                token,
                wire::encode(&Item::Pack {
                    ticket,
                    pieces,
                    rest,
                }),
            ));
        }
        Ok(journal.store(link, &messages).await?.pop().unwrap_or(0))
    }
}

#[async_trait]
impl RecordLog for NatsRecordLog {
    async fn append(&self, entries: Vec<LogEntry>) -> Result<Vec<SubmissionCode>, StoreError> {
        let (link, journal) = (self.0.nats.links.current(), &self.0.journal);
        journal.check(&link).map_err(StoreError::new)?;
        let packs = pack(&entries, &link);
        let waiting = packs.iter().map(|pack| (pack.ticket, Vec::new()));
        self.0.verdicts.lock().extend(waiting);
        let outcome: Result<(), BoxError> = async {
            let last = self.store(&link, &packs).await?;
            Ok(journal.applied(&link, last).await?)
        }
        .await;

        let mut verdicts = self.0.verdicts.lock();
        let codes = packs.iter().flat_map(|pack| verdicts.remove(&pack.ticket));
        let codes: Vec<_> = codes.flatten().collect();
        outcome.map_err(StoreError::new)?;
        match codes.len() == entries.len() {
            true => Ok(codes),
            false => Err(StoreError::new("records are missing from the log")),
        }
    }
}

impl fmt::Debug for NatsRecordLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stream = self.0.journal.name();
        f.debug_tuple("NatsRecordLog").field(&stream).finish()
    }
}
