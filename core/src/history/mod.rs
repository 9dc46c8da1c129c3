//! Recent events, kept so that a client can go on from where it was.
//!
//! A dialect [keeps](crate::Dialect::keep) events in named logs of their tenant: one for all
//! topics, or one for each, as its protocol counts. A log numbers its events, and a feed that
//! [follows](crate::Feed::following) it can start at any [`Position`] that is still kept.
//!
//! ```
//! use isogloss_core::history::{Keep, Start};
//! use isogloss_core::http::{Handshake, Refusal, RequestExt};
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::*;
//!
//! /// Sends each event's position and topic. A client comes back with `?after=POSITION`.
//! struct Resumable;
//! struct Listening(#[expect(dead_code)] Feed);
//!
//! #[async_trait]
//! impl Dialect for Resumable {
//!     fn endpoint(&self) -> Endpoint {
//!         Endpoint::new("resumable").path("/").keeps_history()
//!     }
//!
//!     fn keep(&self, _: &Event, add: &mut dyn FnMut(Keep)) {
//!         add(Keep::new("resumable", 1000));
//!     }
//!
//!     async fn accept(&self, shake: &mut Handshake, peer: &Peer) -> Result<Box<dyn Session>, Refusal> {
//!         let after = shake.request().query("after").and_then(|text| text.parse().ok());
//!         let admitted = peer.admit(Principal::anonymous(DEFAULT_TENANT))?;
//!         let mut feed = admitted.feed().following("resumable");
//!         // If either fails, the connection is being closed with "try again".
//!         if feed.subscribe(Key::prefix("")).await.is_ok()
//!             && let Ok(replay) = feed.seek(after.map_or(Start::Now, Start::After)).await
//!         {
//!             if !replay.is_whole() {
//!                 peer.send("some events are lost");
//!             }
//!             replay.start();
//!         }
//!         Ok(Box::new(Listening(feed)))
//!     }
//!
//!     fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
//!         let position = event.position_in("resumable").ok_or(Skip::new("not kept"))?;
//!         frame.push_str(&format!("{position} {}", event.topic()));
//!         Ok(())
//!     }
//! }
//! # #[async_trait]
//! # impl Session for Listening {
//! #     async fn message(&mut self, _: &Peer, _: Message) {}
//! # }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let hub = Hub::new();
//! let server = TestServer::new(&hub, Resumable);
//! let receipts = hub.publish_with_receipts([Event::new("seen"), Event::new("missed")]).await?;
//! let seen = receipts[0].position_in("resumable").unwrap();
//! let mut client = server.connect(&format!("/?after={seen}")).await?;
//! assert!(client.text().await.ends_with("-2 missed"));
//! # Ok(())
//! # }
//! ```
//!
//! Every node holds the logs in memory. A [`Journal`] orders what is added to them, and may store
//! it or share it with other nodes.

mod codec;
mod entry;
mod follow;
mod journal;
mod keep;
mod log;
mod position;
mod read;
mod replay;
mod snapshot;
mod store;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{OnceCell, RwLock, RwLockReadGuard};

pub use entry::Entry;
pub(crate) use follow::Follow;
pub(crate) use journal::MemoryJournal;
pub use journal::{Applied, Journal, Ledger};
pub use keep::Keep;
pub(crate) use position::Stamp;
pub use position::{Epoch, InvalidPosition, Position, Receipt};
pub use read::{Log, Page};
pub use replay::{Replay, Start};
pub use snapshot::Snapshot;
use store::Store;

use crate::broker::Node;
use crate::stats::HistoryStats;
use crate::storage::StorageError;
use crate::transport::Mount;
use crate::{Event, PublishError, Unavailable};

/// The version of the encoding of [`Entry`] and [`Snapshot`].
pub const FORMAT: u32 = 1;

/// A hub's logs, and the way into them.
pub(crate) struct History {
    store: Mutex<Store>,
    /// Written from the numbering of events to the end of their fan-out. So whoever reads it finds
    /// each event either in its log and past all feeds, or in neither.
    turn: RwLock<()>,
    journal: Option<Arc<dyn Journal>>,
    opened: OnceCell<()>,
    node: Node,
}

/// For each event of a publish, the logs that keep it.
pub(crate) type Keeps = Vec<smallvec::SmallVec<[Keep; 1]>>;

impl History {
    pub(crate) fn new(node: Node, journal: Option<Arc<dyn Journal>>, budget: usize) -> Self {
        let seed = getrandom::u64().expect("the system has random numbers");
        Self {
            store: Mutex::new(Store::new(seed, budget)),
            turn: RwLock::default(),
            journal,
            opened: OnceCell::new(),
            node,
        }
    }

    /// Asks the dialects what they keep of `events`. `None` if that is nothing.
    pub(crate) fn ask(mounts: &[Mount], events: &[Event]) -> Option<Keeps> {
        let mut keeps: Option<Keeps> = None;
        for mount in mounts.iter().filter(|mount| mount.keeps_history()) {
            let its_events = events.iter().enumerate();
            for (index, event) in its_events.filter(|(_, event)| event.is_for(mount.name())) {
                mount.dialect().keep(event, &mut |keep| {
                    let keeps = keeps.get_or_insert_with(|| vec![Default::default(); events.len()]);
                    if keeps[index].iter().all(|known| known.log != keep.log) {
                        keeps[index].push(keep);
                    }
                });
            }
        }
        keeps
    }

    /// Checks the events' limits, and cuts them into what the journal takes.
    pub(crate) async fn prepare(
        &self,
        events: &[Event],
        keeps: Keeps,
    ) -> Result<entry::Draft, PublishError> {
        entry::Draft::new(events, keeps, self.open().await?.max_entry_bytes())
    }

    pub(crate) async fn append(&self, entries: Vec<Entry>) -> Result<Vec<Receipt>, PublishError> {
        let appended = self.open().await?.append(entries).await;
        if let (Err(PublishError::Storage(_)), Some(hub)) = (&appended, self.node.hub()) {
            hub.count_storage_failure();
        }
        appended
    }

    pub(crate) async fn open(&self) -> Result<&dyn Journal, StorageError> {
        let missing = || StorageError::failed("the hub's broker keeps no history");
        let journal = self.journal.as_deref().ok_or_else(missing)?;
        let open = || journal.open(Ledger(self.node.clone()));
        self.opened.get_or_try_init(open).await?;
        Ok(journal)
    }

    pub(crate) fn is_open(&self) -> bool {
        self.opened.initialized()
    }

    /// No event is added to a log while this is held.
    pub(crate) async fn pause(&self) -> Result<RwLockReadGuard<'_, ()>, Unavailable> {
        self.available().await?;
        Ok(self.turn.read().await)
    }

    pub(crate) fn stats(&self) -> HistoryStats {
        self.store().stats()
    }

    async fn available(&self) -> Result<&dyn Journal, Unavailable> {
        let journal = self.open().await;
        journal.map_err(|error| Unavailable::new(error.to_string()))
    }

    /// The logs, without the events that are too old by now.
    fn store(&self) -> MutexGuard<'_, Store> {
        let mut store = self.store.lock();
        store.expire(now());
        store
    }
}

/// Milliseconds since 1970.
type Millis = u64;

fn now() -> Millis {
    millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

fn millis(duration: Duration) -> Millis {
    duration.as_millis().try_into().unwrap_or(Millis::MAX)
}
