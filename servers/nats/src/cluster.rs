//! The handle that a hub holds, and the task that keeps it connected.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use isogloss_core::broker::{Broker, Interest, Node};
use isogloss_core::history;
use isogloss_core::storage::{Replica, Storage, StorageError, Table, TableSpec};
use isogloss_core::{Bytes, Event, PublishError, Unavailable, async_trait};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::events::{self, Interests};
use crate::history::History;
use crate::link::{Link, Past, random};
use crate::stream::{Journal, OPEN_PATIENCE};
use crate::subject::Subjects;
use crate::{ConnectError, NatsBuilder, table};

/// The wait before each attempt to reconnect is one to two times this, so that nodes spread out.
const RETRY: Duration = Duration::from_millis(250);

/// How long each step of leaving may take.
const FAREWELL: Duration = Duration::from_secs(1);

const CLOSED: &str = "this node has left the cluster";

/// A node's membership of a cluster: give it to a hub as both broker and storage. Cloning is cheap,
/// and the connection ends with the last clone.
#[derive(Clone)]
pub struct Nats {
    pub(crate) local: Arc<Local>,
    pub(crate) links: Links,
    _supervisor: Arc<JoinSet<()>>,
}

/// What a node keeps from one connection to the next.
pub(crate) struct Local {
    pub(crate) settings: NatsBuilder,
    pub(crate) subjects: Subjects,
    pub(crate) interests: Interests,
    pub(crate) past: Past,
    pub(crate) last_server: Mutex<String>,
    is_closed: AtomicBool,
    nodes: RwLock<Vec<Node>>,
    journals: RwLock<Vec<Weak<Journal>>>,
}

/// The latest connection, which may have failed.
#[derive(Clone)]
pub(crate) struct Links(watch::Receiver<Arc<Link>>);

impl Nats {
    /// Starts on a connection to one URL, or to any of several separated by commas.
    ///
    /// A URL is `nats://HOST:PORT`, or `tls://HOST:PORT` to require TLS. It may hold
    /// `USER:PASSWORD@` or `TOKEN@`, percent-encoded.
    pub fn builder(urls: &str) -> NatsBuilder {
        NatsBuilder::new(urls)
    }

    /// Leaves the cluster for good, within two seconds: the other nodes stop waiting for this one,
    /// and its consumers are deleted. Without this, both take some seconds more. Clients that are
    /// still connected are closed with "try again".
    pub async fn close(&self) {
        self.local.is_closed.store(true, Ordering::SeqCst);
        let link = self.links.current();
        // A broker that is away finds out by itself.
        let _ = timeout(FAREWELL, link.leave()).await;
        link.fail(CLOSED);
        let journals = self.local.journals();
        join_all(
            journals
                .iter()
                .map(|it| it.delete_consumer(&link, FAREWELL)),
        )
        .await;
    }

    pub(crate) async fn start(settings: NatsBuilder) -> Result<Self, ConnectError> {
        let local = Arc::new(Local {
            subjects: Subjects::new(&settings.prefix),
            settings,
            interests: Interests::default(),
            past: Past::default(),
            last_server: Mutex::default(),
            is_closed: AtomicBool::new(false),
            nodes: RwLock::default(),
            journals: RwLock::default(),
        });
        let (link, tasks) = Link::open(&local).await?;
        let (current, links) = watch::channel(link);
        let mut supervisor = JoinSet::new();
        supervisor.spawn(supervise(Arc::clone(&local), current, tasks));
        let links = Links(links);
        links.await_membership().await?;
        Ok(Self {
            local,
            links,
            _supervisor: Arc::new(supervisor),
        })
    }
}

#[async_trait]
impl Broker for Nats {
    async fn publish(&self, _: &Node, events: Vec<Event>) -> Result<(), PublishError> {
        events::check_routable(&events)?;
        Ok(events::publish(&self.links.current(), &events).await?)
    }

    fn attach(&self, node: Node) {
        self.local.nodes.write().push(node);
    }

    fn check(&self, events: &[Event]) -> Result<(), PublishError> {
        let link = self.links.current();
        events::check_sizes(events, link.client.max_payload())?;
        // Events need no stream, so the trouble of one does not stop them.
        Ok(link.check()?)
    }

    fn add_interest(&self, interest: Interest<'_>) {
        let subject = self.local.subjects.interest(interest);
        self.local.interests.add(subject);
    }

    fn remove_interest(&self, interest: Interest<'_>) {
        let subject = self.local.subjects.interest(interest);
        self.local.interests.remove(subject);
    }

    async fn catch_up(&self, tenant: &str) -> Result<(), Unavailable> {
        let link = self.links.current();
        let subjects = self.local.subjects.tenant(tenant);
        if link.subscriptions.is_wide() || self.local.interests.any_under(&subjects) {
            link.echo().await?;
        }
        link.guard(link.inbox.delivered(&subjects)).await
    }

    async fn settle(&self) -> Result<(), Unavailable> {
        let link = self.links.current();
        link.guard(self.local.interests.settled(link.id)).await
    }

    fn journal(&self) -> Option<Arc<dyn history::Journal>> {
        Some(Arc::new(History::new(self)))
    }

    async fn ask(&self, question: Bytes) -> Result<Vec<Option<Bytes>>, Unavailable> {
        self.links.current().ask_all(question).await
    }

    fn health(&self) -> Result<(), Unavailable> {
        let link = self.links.current();
        link.check()?;
        if self.local.is_closed() {
            return Err(Unavailable::new(CLOSED));
        }
        link.check_membership()?;
        let journals = self.local.journals.read();
        let mut journals = journals.iter().filter_map(Weak::upgrade);
        journals.try_for_each(|journal| journal.health(&link))
    }
}

#[async_trait]
impl Storage for Nats {
    async fn open(
        &self,
        spec: TableSpec,
        replica: Arc<dyn Replica>,
    ) -> Result<Box<dyn Table>, StorageError> {
        table::open(self, &spec, replica).await
    }
}

impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Nats").field(&self.local.settings).finish()
    }
}

impl Local {
    pub(crate) async fn deliver(&self, events: &[Event]) {
        let nodes = self.nodes.read().clone();
        for node in nodes {
            node.deliver(events).await;
        }
    }

    pub(crate) async fn answer(&self, question: &[u8]) -> Option<Bytes> {
        let node = self.nodes.read().first().cloned()?;
        node.answer(question).await
    }

    pub(crate) async fn open_history(&self) {
        let nodes = self.nodes.read().clone();
        for node in nodes {
            if let Err(error) = node.open_history().await {
                tracing::error!(%error, "cannot follow the history that other nodes keep");
            }
        }
    }

    /// For a fault that lasts, health must fail first, so that no connection slips in afterwards.
    pub(crate) fn interrupt(&self) {
        self.nodes.read().iter().for_each(Node::interrupt);
    }

    /// Makes the node's health depend on `journal`, for as long as that lives.
    pub(crate) fn register(&self, journal: &Arc<Journal>) {
        let mut journals = self.journals.write();
        journals.retain(|journal| journal.strong_count() > 0);
        journals.push(Arc::downgrade(journal));
    }

    pub(crate) fn journals_of(&self, stream: &str) -> Vec<Arc<Journal>> {
        let mut journals = self.journals();
        journals.retain(|it| it.name() == stream);
        journals
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::SeqCst)
    }

    fn journals(&self) -> Vec<Arc<Journal>> {
        let journals = self.journals.read();
        journals.iter().filter_map(Weak::upgrade).collect()
    }
}

impl Links {
    pub(crate) fn current(&self) -> Arc<Link> {
        Arc::clone(&self.0.borrow())
    }

    async fn await_membership(&self) -> Result<(), ConnectError> {
        let mut cause = None;
        let joined = async {
            while let Err(failure) = self.working().await.membership().await {
                cause = Some(failure);
            }
        };
        timeout(OPEN_PATIENCE, joined).await.map_err(|_| {
            let cause = cause.map_or("JetStream does not answer".into(), |it| it.to_string());
            ConnectError::Unreachable(cause)
        })
    }

    /// Waits for a connection that has not failed.
    pub(crate) async fn working(&self) -> Arc<Link> {
        let mut links = self.0.clone();
        let found = links.wait_for(|link| link.check().is_ok()).await;
        if let Ok(link) = found.map(|link| Arc::clone(&link)) {
            return link;
        }
        std::future::pending().await
    }
}

/// Every fault takes this one way: the link fails, clients are closed, and a new link starts afresh.
async fn supervise(local: Arc<Local>, current: watch::Sender<Arc<Link>>, mut tasks: JoinSet<()>) {
    loop {
        let link = Arc::clone(&current.borrow());
        tokio::select! {
            _ = link.failed() => {}
            _ = tasks.join_next() => link.fail("an internal task stopped"),
        }
        let cause = link.failed().await;
        local.interrupt();
        if local.is_closed() {
            return;
        }
        tracing::error!(%cause, "closing all clients, which may have missed events");
        tasks.shutdown().await;
        drop(link);

        let mut reported = None;
        tasks = loop {
            tokio::time::sleep(RETRY + RETRY * (random() % 100) as u32 / 100).await;
            match Link::open(&local).await {
                _ if local.is_closed() => return,
                Ok((link, tasks)) => {
                    current.send_replace(link);
                    break tasks;
                }
                Err(error) if reported.as_ref() == Some(&error) => {}
                Err(error) => tracing::warn!("{}", reported.insert(error)),
            }
        };
    }
}
