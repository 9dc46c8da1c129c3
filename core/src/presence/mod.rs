//! Who is in a topic, on any node.
//!
//! A connection takes a [`Seat`] in a [`Room`], as a [member](crate::Peer::join) or only
//! [to be counted](crate::Peer::occupy). Every node knows all rooms, and its dialects
//! [hear of each change](crate::Dialect::presence_changed).
//!
//! ```
//! use isogloss_core::http::{Handshake, Refusal, RequestExt};
//! use isogloss_core::presence::{Change, Room, Seat};
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::*;
//!
//! /// Tells a client who is there, and then who comes and goes.
//! struct Lobby;
//! struct Visitor(#[expect(dead_code)] (Feed, Seat));
//!
//! #[async_trait]
//! impl Dialect for Lobby {
//!     fn endpoint(&self) -> Endpoint {
//!         Endpoint::new("lobby").path("/").keeps_presence()
//!     }
//!
//!     async fn accept(&self, shake: &mut Handshake, peer: &Peer) -> Result<Box<dyn Session>, Refusal> {
//!         let name = shake.request().query("name").unwrap_or_default();
//!         let mut feed = peer.admit(Principal::anonymous(DEFAULT_TENANT))?.feed();
//!         let room = Room::new("lobby", DEFAULT_TENANT, "hall");
//!         let seat = peer.join(&room, &name, None).await?;
//!         feed.subscribe_and([Key::topic("hall")], |now| {
//!             let members = now.presence().members(&room);
//!             peer.send(Vec::from_iter(members.iter().map(|it| it.user())).join(" "));
//!         })
//!         .await?;
//!         Ok(Box::new(Visitor((feed, seat))))
//!     }
//!
//!     fn presence_changed(&self, _: &Hub, change: &Change, send: &mut dyn FnMut(Event)) {
//!         if let Some(member) = change.joined().or(change.left()) {
//!             let sign = if change.joined().is_some() { '+' } else { '-' };
//!             send(Event::new(change.room().topic()).with_id(format!("{sign}{}", member.user())));
//!         }
//!     }
//!
//!     fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
//!         frame.push_str(event.id().ok_or(Skip::new("no id"))?);
//!         Ok(())
//!     }
//! }
//! # #[async_trait]
//! # impl Session for Visitor {
//! #     async fn message(&mut self, _: &Peer, _: Message) {}
//! # }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let server = TestServer::new(&Hub::new(), Lobby);
//! let mut ann = server.connect("/?name=ann").await?;
//! let mut bob = server.connect("/?name=bob").await?;
//! assert_eq!(bob.text().await, "ann bob");
//! drop(bob);
//! for expected in ["ann", "+bob", "-bob"] {
//!     assert_eq!(ann.text().await, expected);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Seats are rows of one of the hub's [tables](crate::storage), so all nodes see the same changes in
//! the same order. A node's rows count for as long as it renews a lease there.

mod keeper;
mod leases;
mod observer;
mod own;
mod room;
mod rooms;
mod row;
mod seat;

use std::fmt;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard, RwLock};
use tokio::sync::{Notify, OnceCell};

use keeper::Keeper;
use leases::Leases;
use observer::Tracker;
pub use observer::{Notice, Observer, Step};
use own::Own;
pub use room::{Change, Member, Occupancy, Room};
pub use seat::Seat;

use crate::broker::Node;
use crate::storage::{self, Replica};
use crate::transport::Mount;
use crate::{Hub, Unavailable, fanout};

/// Every room of the cluster, as this node knows it. From [`Hub::presence`].
pub struct Presence {
    /// Held from a change to the end of its fan-out.
    turn: Mutex<()>,
    tracker: OnceLock<Tracker>,
    known: RwLock<Leases>,
    own: Mutex<Own>,
    own_changed: Notify,
    node: Node,
}

/// A hub's presence, and the tasks that write it once it is open.
pub(crate) struct Service {
    pub(crate) presence: Arc<Presence>,
    keeper: OnceCell<Keeper>,
}

impl Hub {
    /// Who is where. This waits until that is loaded, if a mounted dialect
    /// [keeps presence](crate::Endpoint::keeps_presence).
    pub async fn presence(&self) -> Result<&Presence, Unavailable> {
        let service = self.presence_service();
        if !service.is_open() && self.mounts().iter().any(Mount::keeps_presence) {
            service.open(self).await?;
        }
        Ok(&service.presence)
    }

    pub(crate) fn known_presence(&self) -> &Presence {
        &self.presence_service().presence
    }
}

impl Presence {
    /// How many are in a room.
    pub fn occupancy(&self, room: &Room) -> Occupancy {
        self.known.read().rooms.occupancy(room)
    }

    /// A room's members: one for each connection that has joined it.
    pub fn members(&self, room: &Room) -> Vec<Member> {
        self.known.read().rooms.members(room)
    }

    /// A room's users, each as the member that they first were, though that one may have left.
    pub fn users(&self, room: &Room) -> Vec<Member> {
        self.known.read().rooms.users(room)
    }

    /// The tenant's occupied rooms whose topics start with `prefix`, in the order of their topics.
    pub fn rooms(&self, tenant: &str, prefix: &str) -> Vec<(Room, Occupancy)> {
        self.known.read().rooms.list(tenant, prefix)
    }

    /// Nothing changes while this is held.
    pub(crate) fn pause(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    fn change_own<T>(&self, change: impl FnOnce(&mut Own) -> T) -> T {
        let outcome = change(&mut self.own.lock());
        self.own_changed.notify_one();
        outcome
    }
}

impl Replica for Presence {
    fn apply(&self, changes: &[storage::Change]) {
        let _turn = self.pause();
        let news = self.known.write().apply(changes, &self.own);
        if news.has_lost_own_rows {
            self.change_own(Own::write_all_again);
        }
        if let Some(tracker) = self.tracker.get() {
            tracker.report(self, &news);
        }
        let Some(hub) = self.node.hub().filter(|_| !news.changes.is_empty()) else {
            return;
        };
        for mount in hub.mounts() {
            let mut events = Vec::new();
            let changes = news.changes.iter();
            for change in changes.filter(|it| it.room().dialect() == mount.name()) {
                (mount.dialect()).presence_changed(&hub, change, &mut |event| events.push(event));
            }
            // No one waits for slow readers, who must not keep others from joining.
            for batch in fanout::batches(&events) {
                fanout::fan_out(&mount, batch, &mut Vec::new());
            }
        }
    }
}

impl fmt::Debug for Presence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Presence").finish_non_exhaustive()
    }
}

impl Service {
    pub(crate) fn new(node: Node) -> Self {
        let presence = Arc::new(Presence {
            turn: Mutex::default(),
            tracker: OnceLock::new(),
            known: RwLock::new(Leases::new()),
            own: Mutex::default(),
            own_changed: Notify::new(),
            node,
        });
        let keeper = OnceCell::new();
        Self { presence, keeper }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.keeper.initialized()
    }

    /// Waits until the other nodes know of every seat that has been given up.
    pub(crate) async fn flush(&self) {
        if self.is_open() {
            let written = self.presence.change_own(Own::wait);
            written.await.unwrap_or_default();
        }
    }

    async fn open(&self, hub: &Hub) -> Result<(), Unavailable> {
        let start = || Keeper::start(hub.storage(), &self.presence);
        let started = self.keeper.get_or_try_init(start).await;
        started
            .map(drop)
            .map_err(|error| Unavailable::new(error.to_string()))
    }
}
