//! What the clients do. A workload is one file here, and one line in [`all`].

mod events;
mod presence;
mod records;
mod resume;
mod revocations;
mod synapse;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context as _, Result};
use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::check::Verdict;
use crate::check::ledger::{self, Effect, Entry, Id};
use crate::client::{Node, Socket};
use crate::cluster::SIZE;
use crate::log::{self, Log, Time};

/// How long a client waits for an answer. No fault lasts as long.
const PATIENCE: Duration = Duration::from_secs(20);

const RECONNECT: Duration = Duration::from_millis(250);

pub(crate) fn all() -> Vec<Arc<dyn Workload>> {
    vec![
        Arc::new(events::Events),
        Arc::new(revocations::Revocations::default()),
        Arc::new(synapse::Synapse::default()),
        Arc::new(records::Records::new()),
        Arc::new(resume::Resume),
        Arc::new(presence::Presence::default()),
    ]
}

/// Each node gets one writer and one watcher of each workload.
///
/// An error of theirs is only an answer that did not come. What must hold is for `check` to say.
#[async_trait]
pub(crate) trait Workload: Send + Sync {
    /// Names its log, and its line of the report.
    fn name(&self) -> &'static str;

    /// Its tables in the gateways' config file.
    fn config(&self) -> String;

    /// The mean pause between a writer's writes.
    fn pace(&self) -> Duration;

    /// Makes a write, and succeeds if it was acknowledged. This is called again and again.
    async fn write(&self, cx: &Context, node: &Node) -> Result<()>;

    /// Follows one connection to its end. This is called again and again.
    async fn watch(&self, cx: &Context, node: &Node) -> Result<()>;

    /// Logs what a node holds, once all writes have ended.
    async fn inspect(&self, _cx: &Context, _node: &Node) -> Result<()> {
        Ok(())
    }

    /// Judges its log, by default as a [`ledger`].
    fn check(&self, logs: &Path) -> Result<Verdict> {
        ledger::check(&log::read(logs, self.name())?, ledger::TRY_AGAIN)
    }
}

/// What the clients of a workload share.
#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) log: Log,
    pub(crate) nodes: Vec<Node>,
    last_id: AtomicU64,
    /// When the last write that each node acknowledged was begun.
    last_writes: Mutex<[Time; SIZE]>,
    is_ending: Arc<AtomicBool>,
}

/// A workload at work.
pub(crate) struct Load {
    pub(crate) workload: Arc<dyn Workload>,
    cx: Arc<Context>,
    writers: JoinSet<()>,
    watchers: JoinSet<()>,
}

impl Context {
    pub(crate) fn new_id(&self) -> Id {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(crate) fn any_node(&self) -> &Node {
        &self.nodes[fastrand::usize(..SIZE)]
    }

    /// Ends when a client should leave: after `stay`, but never once the load is ending.
    pub(crate) fn departure(&self, stay: Option<Duration>) -> impl Future<Output = ()> + use<> {
        let is_ending = Arc::clone(&self.is_ending);
        async move {
            sleep(stay.unwrap_or(Duration::MAX)).await;
            if is_ending.load(Ordering::Relaxed) {
                std::future::pending().await
            }
        }
    }

    /// Enters in the ledger that a write is about to be sent.
    pub(crate) fn begin(&self, node: &Node, effect: Effect) -> Id {
        let (write, node) = (self.new_id(), node.number);
        self.log.write(Entry::Sent {
            write,
            node,
            effect,
        });
        write
    }

    /// Enters in the ledger how the sending of a write ends.
    pub(crate) async fn conclude(
        &self,
        write: Id,
        sending: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let outcome = sending.await;
        self.log.write(match &outcome {
            Ok(()) => Entry::Acknowledged { write },
            Err(error) => Entry::Failed {
                write,
                cause: error.to_string(),
            },
        });
        outcome
    }

    /// Enters in the ledger that a subscription is live, and then how `follow` ends.
    pub(crate) async fn stream(
        &self,
        mut socket: Socket,
        stored: Option<Vec<Id>>,
        follow: impl AsyncFnOnce(&mut Socket, Id) -> Result<()>,
    ) -> Result<()> {
        let (stream, node) = (self.new_id(), socket.node.number);
        self.log.write(Entry::Opened {
            stream,
            node,
            stored,
        });
        let outcome = follow(&mut socket, stream).await;
        self.log.write(Entry::Closed {
            stream,
            code: socket.close_code(),
            killed: socket.was_killed(),
            cause: outcome.as_ref().err().map(ToString::to_string),
        });
        outcome
    }
}

impl Load {
    pub(crate) fn start(
        workload: Arc<dyn Workload>,
        nodes: Vec<Node>,
        logs: &Path,
    ) -> Result<Self> {
        let cx = Arc::new(Context {
            log: Log::create(logs, workload.name())?,
            nodes,
            last_id: AtomicU64::default(),
            last_writes: Mutex::default(),
            is_ending: Arc::default(),
        });
        let (mut writers, mut watchers) = (JoinSet::new(), JoinSet::new());
        for node in &cx.nodes {
            writers.spawn(write(workload.clone(), cx.clone(), node.clone()));
            watchers.spawn(watch(workload.clone(), cx.clone(), node.clone()));
        }
        Ok(Self {
            workload,
            cx,
            writers,
            watchers,
        })
    }

    /// Names the nodes that have acknowledged no write that was begun after `time`.
    pub(crate) fn idle_since(&self, time: Time) -> impl Iterator<Item = String> {
        let last_writes = *self.cx.last_writes.lock();
        let idle = (0..SIZE).filter(move |node| last_writes[*node] < time);
        idle.map(|node| format!("{} on node {node}", self.workload.name()))
    }

    pub(crate) fn stop_writing(&self) {
        self.cx.is_ending.store(true, Ordering::Relaxed);
    }

    pub(crate) async fn await_writers(&mut self) {
        std::mem::take(&mut self.writers).join_all().await;
    }

    pub(crate) async fn stop_watching(&mut self) {
        assert!(
            self.watchers.try_join_next().is_none(),
            "a watcher panicked"
        );
        self.watchers.shutdown().await;
    }

    pub(crate) async fn inspect(&self, node: &Node) -> Result<()> {
        self.workload.inspect(&self.cx, node).await
    }
}

/// Fails if `work` takes longer than a client would wait.
pub(crate) async fn patiently<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(PATIENCE, work).await.context("no answer")?
}

async fn write(workload: Arc<dyn Workload>, cx: Arc<Context>, node: Node) {
    while !cx.is_ending.load(Ordering::Relaxed) {
        let began = log::now();
        if workload.write(&cx, &node).await.is_ok() {
            cx.last_writes.lock()[node.number] = began;
        }
        sleep(workload.pace().mul_f64(2.0 * fastrand::f64())).await;
    }
}

async fn watch(workload: Arc<dyn Workload>, cx: Arc<Context>, node: Node) {
    loop {
        let _ = workload.watch(&cx, &node).await;
        sleep(RECONNECT).await;
    }
}
