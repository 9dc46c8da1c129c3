//! How events get from the node where they are published to the nodes with subscribers.

use std::fmt;
use std::sync::{Arc, Weak};

use async_trait::async_trait;

use crate::history::{Journal, MemoryJournal};
use crate::hub::Shared;
use crate::storage::StorageError;
use crate::{Bytes, CloseReason, Event, Hub, PublishError, Unavailable};

/// Carries events between nodes. A hub that is given none delivers in process.
#[async_trait]
pub trait Broker: Send + Sync + 'static {
    /// Sees that `events` are [delivered](Node::deliver) once and in order on every node with an
    /// interest in them, `origin` included.
    async fn publish(&self, origin: &Node, events: Vec<Event>) -> Result<(), PublishError>;

    /// Hands over the node that this broker serves, once, when the hub is built.
    fn attach(&self, node: Node) {
        let _ = node;
    }

    /// Refuses events that could not be carried, before anything has acted on them.
    fn check(&self, events: &[Event]) -> Result<(), PublishError> {
        let _ = events;
        Ok(self.health()?)
    }

    /// Notes that a dialect has its first subscriber to something. Several dialects may each add
    /// the same interest. Called under a lock, so it must not block.
    fn add_interest(&self, interest: Interest<'_>) {
        let _ = interest;
    }

    /// Undoes one [`add_interest`](Self::add_interest).
    fn remove_interest(&self, interest: Interest<'_>) {
        let _ = interest;
    }

    /// Waits until the tenant's events that were published before the call have been delivered
    /// here, so that a subscription made next gets none of them.
    async fn catch_up(&self, tenant: &str) -> Result<(), Unavailable> {
        let _ = tenant;
        Ok(())
    }

    /// Waits until every interest added so far is in force on all nodes.
    async fn settle(&self) -> Result<(), Unavailable> {
        Ok(())
    }

    /// The journal that carries the events which are [kept](crate::history), and those published
    /// with them. Asked once, and opened only if a dialect keeps history. With none, such events
    /// are refused.
    fn journal(&self) -> Option<Arc<dyn Journal>> {
        None
    }

    /// Has each other running node [answer](Node::answer) a question. Gives an entry for each:
    /// `None` for one that did not answer in time.
    async fn ask(&self, question: Bytes) -> Result<Vec<Option<Bytes>>, Unavailable> {
        let _ = question;
        Ok(Vec::new())
    }

    /// Whether events are getting through. While they are not, no connection is accepted.
    fn health(&self) -> Result<(), Unavailable> {
        Ok(())
    }
}

/// The broker of a single node: it delivers in process.
pub(crate) struct LocalBroker;

/// Topics of one tenant that have subscribers on this node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Interest<'a> {
    /// The tenant.
    pub tenant: &'a str,
    /// The topic, or how the topics start.
    pub topic: &'a str,
    /// Whether `topic` is only their start.
    pub is_prefix: bool,
}

/// A broker's handle on its hub. It does not keep the hub alive.
#[derive(Clone)]
pub struct Node(pub(crate) Weak<Shared>);

impl Node {
    /// Does [`Hub::deliver`].
    pub async fn deliver(&self, events: &[Event]) {
        if let Some(hub) = self.hub() {
            hub.deliver(events).await;
        }
    }

    /// Answers what another node has [asked](Broker::ask), if this one knows how.
    pub async fn answer(&self, question: &[u8]) -> Option<Bytes> {
        self.hub()?.reply_to(question).await
    }

    /// Closes every connection with "try again", because events may have been missed.
    pub fn interrupt(&self) {
        for peer in self.hub().iter().flat_map(Hub::peers) {
            peer.close(CloseReason::TryAgain);
        }
    }

    /// Opens the [journal](Broker::journal) although no dialect here keeps history, because one of
    /// another node does, whose events then come that way.
    pub async fn open_history(&self) -> Result<(), StorageError> {
        match self.hub() {
            Some(hub) => hub.history().open().await.map(drop),
            None => Ok(()),
        }
    }

    pub(crate) fn hub(&self) -> Option<Hub> {
        self.0.upgrade().map(Hub)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").finish_non_exhaustive()
    }
}

#[async_trait]
impl Broker for LocalBroker {
    async fn publish(&self, origin: &Node, events: Vec<Event>) -> Result<(), PublishError> {
        origin.deliver(&events).await;
        Ok(())
    }

    fn journal(&self) -> Option<Arc<dyn Journal>> {
        Some(Arc::new(MemoryJournal::default()))
    }
}
