//! History, in JetStream.
//!
//! Each entry of the hub's journal is one message of one stream, which every node follows and
//! delivers from. Replays are served from the node's own logs, so returning clients cost the broker
//! nothing. A second stream holds a snapshot, which stands in for the messages before it.

mod compactor;
mod reader;
mod snapshot;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use isogloss_core::history::{self, Entry, Ledger, Receipt};
use isogloss_core::storage::StorageError;
use isogloss_core::{PublishError, Unavailable, async_trait};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::cluster::Local;
use crate::link::{Link, Rounds, random};
use crate::stream::{self, Journal, Spec};
use crate::subject::Subjects;
use crate::{Nats, wire};

/// How many entries of one publish, about two megabytes, are on their way at once.
const WINDOW: usize = 8;

/// What is kept free in a message for our own header and for NATS's.
const RESERVE: usize = 256;

/// The last tokens of the log's subjects. A reset empties all logs, with its nonce as their seed.
const ENTRY: &str = "entry";
const RESET: &str = "reset";

/// Starts each message of the log, and tells it from all others.
type Nonce = u64;

type Publisher = oneshot::Sender<Vec<Receipt>>;

/// A message of the log. The nonce shows whether the stream still has that very one.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Mark {
    position: u64,
    nonce: Nonce,
}

pub(crate) struct History {
    nats: Nats,
    running: OnceLock<(Arc<Shared>, JoinSet<()>)>,
    catch_ups: Rounds,
}

struct Shared {
    nats: Nats,
    ledger: Ledger,
    log: Arc<Journal>,
    /// Written to, and never followed.
    snapshots: Journal,
    /// The last message in the ledger. Held while that changes.
    applied: tokio::sync::Mutex<Mark>,
    /// This node's entries that are on their way, which spares decoding them.
    sent: Mutex<HashMap<Nonce, (Entry, Publisher)>>,
}

/// Forgets entries whose publisher has failed or gone.
struct Sent<'a>(&'a Shared, Vec<Nonce>);

impl History {
    pub(crate) fn new(nats: &Nats) -> Self {
        Self {
            nats: nats.clone(),
            running: OnceLock::new(),
            catch_ups: Rounds::default(),
        }
    }

    fn shared(&self) -> &Shared {
        &self.running.get().expect("a journal is opened first").0
    }
}

#[async_trait]
impl history::Journal for History {
    async fn open(&self, ledger: Ledger) -> Result<(), StorageError> {
        let subjects = &self.nats.local.subjects;
        let shared = Arc::new(Shared {
            nats: self.nats.clone(),
            ledger,
            log: Arc::new(Journal::new(spec(subjects, "log"))),
            snapshots: Journal::new(spec(subjects, "snapshot")),
            applied: Default::default(),
            sent: Mutex::default(),
        });
        shared.snapshots.spec.prepare(&self.nats).await?;
        shared.log.spec.prepare(&self.nats).await?;
        let reader = reader::Reader::new(Arc::clone(&shared));
        let mut tasks = stream::follow(&self.nats, &shared.log, reader).await?;
        tasks.spawn(compactor::run(Arc::clone(&shared)));

        let link = self.nats.links.current();
        if self.nats.local.past.has_first_release() {
            tracing::error!(
                "a node of an earlier release runs, and will miss the events that are kept"
            );
        }
        // Has the nodes follow whose own dialects keep nothing.
        link.reach_all(shared.log.name(), 0).await;
        self.running.get_or_init(|| (shared, tasks));
        Ok(())
    }

    async fn append(&self, entries: Vec<Entry>) -> Result<Vec<Receipt>, PublishError> {
        let link = self.nats.links.current();
        let (mut rest, mut receipts) = (entries.into_iter(), Vec::new());
        while rest.len() > 0 {
            let window = rest.by_ref().take(WINDOW).collect();
            self.shared().append(&link, window, &mut receipts).await?;
        }
        Ok(receipts)
    }

    async fn catch_up(&self) -> Result<(), Unavailable> {
        let (link, log) = (self.nats.links.current(), &self.shared().log);
        let round = async {
            let opened = log.spec.open(&link).await;
            let (stream, _) = opened.map_err(|error| Unavailable::new(error.to_string()))?;
            let head = stream.cached_info().state.last_sequence;
            log.applied_here(&link, head).await
        };
        self.catch_ups.share(round).await
    }

    fn max_entry_bytes(&self) -> usize {
        max_bytes(&self.nats.links.current())
    }
}

impl Shared {
    async fn append(
        &self,
        link: &Link,
        entries: Vec<Entry>,
        receipts: &mut Vec<Receipt>,
    ) -> Result<(), Unavailable> {
        self.log.check(link)?;
        let (mut sent, mut messages, mut outcomes) =
            (Sent(self, Vec::new()), Vec::new(), Vec::new());
        for entry in entries {
            let (nonce, (done, outcome)) = (random(), oneshot::channel());
            messages.push((
                ENTRY,
                [wire::encode(&nonce), entry.encode()].concat().into(),
            ));
            self.sent.lock().insert(nonce, (entry, done));
            sent.1.push(nonce);
            outcomes.push(outcome);
        }
        let sizes: Vec<_> = messages
            .iter()
            .map(|it: &(_, bytes::Bytes)| it.1.len())
            .collect();
        self.log.make_room(link, sizes).await?;
        let last = self.log.store(link, &messages).await?.into_iter().max();
        self.log.applied(link, last.unwrap_or(0)).await?;
        for mut outcome in outcomes {
            let skipped = |_| Unavailable::new("this node fell behind with the history");
            receipts.extend(outcome.try_recv().map_err(skipped)?);
        }
        Ok(())
    }
}

impl Drop for Sent<'_> {
    fn drop(&mut self) {
        let mut sent = self.0.sent.lock();
        self.1.iter().for_each(|nonce| drop(sent.remove(nonce)));
    }
}

/// Whether this is the name of the stream that kept events travel through.
pub(crate) fn is_log(subjects: &Subjects, stream: &str) -> bool {
    spec(subjects, "log").name == stream
}

/// Has a node follow the log whose own dialects keep nothing, once it hears that another has come
/// to `position` there. Kept events are for its clients too.
pub(crate) async fn join_in(local: &Local, position: u64) {
    local.open_history().await;
    if position > 0 {
        tracing::warn!(
            "other nodes keep events that this one missed, so any clients here are closed"
        );
        local.interrupt();
    }
}

fn spec(subjects: &Subjects, name: &str) -> Spec {
    let (name, subjects) = subjects.stream("history", name);
    Spec {
        name,
        subjects,
        version: history::FORMAT,
        newest_version: history::FORMAT,
        is_durable: true,
        is_keyed: false,
        is_vital: false,
    }
}

fn max_bytes(link: &Link) -> usize {
    link.client.max_payload().saturating_sub(RESERVE)
}
