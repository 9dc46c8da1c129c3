//! A table is a stream with one subject for each key, which keeps only that key's latest change.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use async_nats::jetstream::stream::Stream;
use bytes::Bytes;
use isogloss_core::storage::{Change, Replica, StorageError, Table, TableSpec};
use isogloss_core::{BoxError, async_trait};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use crate::link::{GRACE, random};
use crate::stream::{self, Journal, Label, Reader, Spec, Stored, Sweeper};
use crate::{Nats, subject, wire};

/// The table that says who may come in.
const REVOCATIONS: &str = "revocations";

#[derive(Serialize, Deserialize)]
struct Entry {
    /// The open table that wrote it, which later sweeps it away if it is a removal.
    writer: u64,
    /// Whether more changes of the same write follow.
    has_more: bool,
    key: String,
    value: Option<Bytes>,
}

pub(crate) async fn open(
    nats: &Nats,
    spec: &TableSpec,
    replica: Arc<dyn Replica>,
) -> Result<Box<dyn Table>, StorageError> {
    let (name, subjects) = nats.local.subjects.stream("table", spec.name());
    let journal = Arc::new(Journal::new(Spec {
        name,
        subjects,
        version: spec.version(),
        newest_version: spec.version(),
        is_durable: spec.is_durable(),
        is_keyed: true,
        is_vital: spec.name() == REVOCATIONS,
    }));
    journal.spec.prepare(nats).await?;
    let writer = random();
    let mirror = Mirror {
        replica,
        writer,
        hasher: RandomState::new(),
        held: HashMap::new(),
        unconfirmed: None,
        durable_id: spec.is_durable().then(String::new),
    };
    let mut tasks = stream::follow(nats, &journal, mirror).await?;
    if journal.spec.is_vital {
        let local = Arc::clone(&nats.local);
        tasks.spawn(Arc::clone(&journal).on_lapse(GRACE, move || {
            tracing::error!("closing all clients, since revocations may not reach this node");
            local.interrupt();
        }));
    }
    Ok(Box::new(SharedTable {
        _tasks: tasks,
        nats: nats.clone(),
        journal,
        writer,
    }))
}

struct SharedTable {
    nats: Nats,
    journal: Arc<Journal>,
    writer: u64,
    _tasks: JoinSet<()>,
}

#[async_trait]
impl Table for SharedTable {
    async fn write(&self, changes: Vec<Change>) -> Result<(), StorageError> {
        self.try_write(&changes).await.map_err(StorageError::Failed)
    }

    async fn catch_up(&self) -> Result<(), StorageError> {
        let link = self.nats.links.current();
        let caught_up = self.journal.catch_up(&link).await;
        caught_up.map_err(StorageError::failed)
    }
}

impl SharedTable {
    async fn try_write(&self, changes: &[Change]) -> Result<(), BoxError> {
        let link = self.nats.links.current();
        let limit = link.client.max_payload();
        let mut messages = Vec::with_capacity(changes.len());
        for (index, change) in changes.iter().enumerate() {
            let payload = wire::encode(&Entry {
                writer: self.writer,
                has_more: index + 1 < changes.len(),
                key: change.key().into(),
                value: change.value().cloned(),
            });
            if payload.len() > limit {
                let (size, table) = (payload.len(), self.journal.name());
                return Err(format!(
                    "an entry of {size} bytes for {table} is too large for the broker, whose max_payload is {limit}"
                )
                .into());
            }
            // Keys can be secrets, and subjects show in the broker's monitoring.
            let mut token = String::new();
            subject::push_hash(&mut token, change.key());
            messages.push((token, payload));
        }
        self.journal.check(&link)?;
        // Removals are how room is won back.
        if changes.iter().any(|change| change.value().is_some()) {
            let bytes = messages.iter().map(|(_, payload)| payload.len());
            self.journal.make_room(&link, bytes).await?;
        }
        if let Some(&last) = self.journal.store(&link, &messages).await?.last() {
            self.journal.applied(&link, last).await?;
        }
        Ok(())
    }
}

/// After a long fault the table is read from its start, since removals are not kept for long. The replica
/// is then given only the difference.
struct Mirror {
    replica: Arc<dyn Replica>,
    writer: u64,
    hasher: RandomState,
    /// The keys that the replica holds, each with a hash of its value.
    held: HashMap<String, u64>,
    /// While catching up, those that this reading has yet to show.
    unconfirmed: Option<HashMap<String, u64>>,
    /// For a durable table, the id of the stream last read.
    durable_id: Option<String>,
}

#[async_trait]
impl Reader for Mirror {
    async fn start(&mut self, stream: &Stream, label: &Label) -> Result<u64, BoxError> {
        if let Some(id) = &mut self.durable_id {
            if !id.is_empty() && *id != label.id {
                let stream = &stream.cached_info().config.name;
                tracing::error!(stream, "the broker has lost this table, which starts empty");
            }
            id.clone_from(&label.id);
        }
        let held = std::mem::take(&mut self.held);
        self.unconfirmed.get_or_insert_default().extend(held);
        Ok(0)
    }

    fn has_more(message: &Stored) -> bool {
        wire::decode::<Entry>(&message.payload).is_ok_and(|(entry, _)| entry.has_more)
    }

    async fn apply(
        &mut self,
        _: &Stream,
        messages: Vec<Stored>,
        sweeper: &mut Sweeper,
    ) -> Result<(), BoxError> {
        let entries = messages.iter().map(|it| wire::decode::<Entry>(&it.payload));
        let entries = entries.collect::<Result<Vec<_>, _>>()?;
        let mut changes = Vec::with_capacity(entries.len());
        for (message, (entry, _)) in messages.iter().zip(entries) {
            let (key, value) = (entry.key, entry.value);
            let is_replay = self.unconfirmed.is_some();
            let earlier = self.unconfirmed.as_mut().and_then(|it| it.remove(&key));
            if let Some(value) = value {
                let hash = self.hasher.hash_one(&value);
                self.held.insert(key.clone(), hash);
                if earlier != Some(hash) {
                    changes.push(Change::put(key, value));
                }
            } else {
                if is_replay || entry.writer == self.writer {
                    sweeper.mark(message);
                }
                if self.held.remove(&key).or(earlier).is_some() {
                    changes.push(Change::delete(key));
                }
            }
        }
        self.pass_on(&changes);
        Ok(())
    }

    fn caught_up(&mut self) {
        let gone = self.unconfirmed.take().unwrap_or_default().into_keys();
        self.pass_on(&gone.map(Change::delete).collect::<Vec<_>>());
    }
}

impl Mirror {
    fn pass_on(&self, changes: &[Change]) {
        if !changes.is_empty() {
            self.replica.apply(changes);
        }
    }
}
