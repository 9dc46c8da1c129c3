//! The record dialect's log: one stream that puts all nodes' submissions in one order.

mod compactor;
mod import;
mod indexer;
mod pack;
mod scanner;
mod snapshot;

use std::collections::HashMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use isogloss_core::storage::StorageError;
use isogloss_core::{BoxError, Unavailable, async_trait};
use isogloss_record::store::RecordStore;
use isogloss_record::wire::SubmissionCode;
use isogloss_record::{LogEntry, RecordLog, Relay, StoreError};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use self::compactor::Compactor;
use self::indexer::{Codes, Indexer};
use self::pack::{Entry, Item, Pack, is_passing, pack, piece_bytes};
use self::scanner::Scanner;
use crate::link::Link;
use crate::stream::{self, Journal, MAX_LAG, Spec};
use crate::{Nats, wire};

/// A log keeps the first version until its first snapshot, so that earlier releases can share it.
const VERSION: u32 = 1;
const COMPACTED_VERSION: u32 = 2;

/// The last tokens of the subjects. Ephemeral records have their own, to be swept away by.
const LASTING: &str = "lasting";
const PASSING: &str = "passing";

/// How often a pack is written, if a snapshot's claim keeps coming between it and its pieces.
const ATTEMPTS: usize = 3;

const MISSING: &str = "records are missing from the log";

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
    /// Only `drop` uses it.
    log: AssertUnwindSafe<NatsRecordLog>,
    _tasks: JoinSet<()>,
}

struct Inner {
    nats: Nats,
    journal: Arc<Journal>,
    id: String,
    /// The relay that follows. It holds this log in turn, so [`Following`] takes it out.
    relay: Mutex<Option<Relay>>,
    /// This node's packs in flight by ticket, with their codes once they are applied.
    verdicts: Mutex<HashMap<u64, Codes>>,
}

impl NatsRecordLog {
    /// Opens or creates the log of this name.
    pub async fn open(nats: &Nats, name: &str) -> Result<Self, StorageError> {
        let (name, subjects) = nats.local.subjects.stream("records", name);
        let spec = Spec {
            name,
            subjects,
            version: VERSION,
            newest_version: COMPACTED_VERSION,
            is_durable: true,
            is_keyed: false,
            is_vital: false,
        };
        let id = spec.prepare(nats).await?.id;
        Ok(Self::new(nats, spec, id))
    }

    /// Letters and digits that no other log has. A store's positions are those of one log, so name
    /// the node's store after this.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Applies the log to `relay`, and returns once it has caught up. From then on the node is ready
    /// only while it stays so. Call it once, with the relay that was built with this log.
    pub async fn follow(&self, relay: &Relay) -> Result<Following, StorageError> {
        let (nats, journal) = (&self.0.nats, &self.0.journal);
        let indexer = Indexer::new(self, Arc::new(relay.clone()));
        let mut tasks = stream::follow(nats, journal, indexer).await?;
        let compactor = Compactor {
            nats: nats.clone(),
            journal: Arc::clone(journal),
            relay: relay.clone(),
            claim: None,
        };
        tasks.spawn(compactor.run());
        let behind = relay.clone();
        tasks.spawn(Arc::clone(journal).on_lapse(MAX_LAG, move || behind.interrupt()));
        *self.0.relay.lock() = Some(relay.clone());
        Ok(Following {
            log: AssertUnwindSafe(self.clone()),
            _tasks: tasks,
        })
    }

    /// Appends those records of a single node's store that the log lacks, as if their signers had
    /// submitted them, and returns their number. It reads the whole log to find out which they are.
    pub async fn import(&self, store: impl RecordStore) -> Result<u64, StorageError> {
        let log = Self::new(&self.0.nats, self.0.journal.spec.clone(), self.0.id.clone());
        import::run(log, store).await.map_err(StorageError::Failed)
    }

    fn new(nats: &Nats, spec: Spec, id: String) -> Self {
        Self(Arc::new(Inner {
            id,
            nats: nats.clone(),
            journal: Arc::new(Journal::new(spec)),
            relay: Mutex::default(),
            verdicts: Mutex::default(),
        }))
    }

    /// Whether a submission on this node waits for the pack.
    fn awaits(&self, ticket: u64) -> bool {
        self.0.verdicts.lock().contains_key(&ticket)
    }

    fn settle(&self, ticket: u64, codes: Codes) {
        let mut verdicts = self.0.verdicts.lock();
        verdicts.entry(ticket).and_modify(|it| *it = codes);
    }

    /// Logs the entries, and gives the code that each got when it was applied.
    async fn commit(&self, link: &Link, entries: &[LogEntry]) -> Result<Codes, BoxError> {
        let packs = pack(entries, link);
        let waiting = packs.iter().map(|pack| (pack.ticket, Vec::new()));
        self.0.verdicts.lock().extend(waiting);
        let outcome = async {
            let mut open = packs.clone();
            for _ in 0..ATTEMPTS {
                let last = self.store(link, &open).await?;
                self.0.journal.applied(link, last).await?;
                open.retain(|pack| self.0.verdicts.lock()[&pack.ticket].is_empty());
                if open.is_empty() {
                    return Ok(());
                }
            }
            Err(BoxError::from(MISSING))
        };
        let outcome = outcome.await;
        let mut verdicts = self.0.verdicts.lock();
        let codes = packs.iter().flat_map(|pack| verdicts.remove(&pack.ticket));
        let codes = codes.flatten().collect();
        outcome.map(|()| codes)
    }

    /// Gives the position of the last pack.
    async fn store(&self, link: &Link, packs: &[Pack<'_>]) -> Result<u64, BoxError> {
        let journal = &self.0.journal;
        let entries = packs.iter().flat_map(|pack| pack.entries);
        let sizes = entries.map(|entry| entry.record().as_bytes().len());
        journal.make_room(link, sizes.collect::<Vec<_>>()).await?;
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
        let relay = self.0.relay.lock().clone();
        let relay = relay.ok_or_else(|| StoreError::new("no relay follows the log"))?;
        // Duplicates, refused records and what does not fit the store stay out of the log.
        let mut codes = relay.rehearse(entries.clone()).await?;
        let is_new = |code: &SubmissionCode| *code == SubmissionCode::OK;
        let new = entries.into_iter().zip(&codes).filter(|it| is_new(it.1));
        let new: Vec<_> = new.map(|(entry, _)| entry).collect();
        if !new.is_empty() {
            let verdicts = self.commit(&link, &new).await.map_err(StoreError::new)?;
            let places = codes.iter_mut().filter(|code| is_new(code));
            places
                .zip(verdicts)
                .for_each(|(code, verdict)| *code = verdict);
        }
        Ok(codes)
    }

    fn health(&self) -> Result<(), Unavailable> {
        let link = self.0.nats.links.current();
        self.0.journal.position(&link).map(drop)
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        self.log.0.0.relay.lock().take();
    }
}

impl fmt::Debug for NatsRecordLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stream = self.0.journal.name();
        f.debug_tuple("NatsRecordLog").field(&stream).finish()
    }
}
