//! A node's tie to one NATS server, from its handshake to its first fault.
//!
//! Core NATS replays nothing, so a link is never repaired: what it may have missed is unknown.

mod api;
mod dial;
mod dispatch;
mod neighbours;
mod questions;
mod roster;
mod rounds;

use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_nats::{Client, Statistics, jetstream};
use bytes::Bytes;
use isogloss_core::Unavailable;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use dial::Connections;
pub(crate) use dispatch::FIRST_EVENT_SID;
use dispatch::Requests;
use neighbours::Neighbours;
pub(crate) use neighbours::Past;
use roster::Roster;
pub(crate) use rounds::Rounds;

use crate::ConnectError;
use crate::cluster::Local;
use crate::events::{self, Inbox, Outlet, Subscriptions};
use crate::socket::{Lost, Socket};
use crate::stream::Room;
use crate::wire::{self, Postscript, Pulse, Signal};

const HEARTBEAT: Duration = Duration::from_secs(1);

/// A broker that does not answer for this long is taken for dead.
pub(crate) const SILENCE: Duration = Duration::from_secs(7);

/// How long a node may serve clients after JetStream last confirmed that it can.
pub(crate) const LEASE: Duration = Duration::from_secs(3);

/// How long clients stay on a node that JetStream does not confirm. An election takes less.
pub(crate) const GRACE: Duration = Duration::from_secs(12);

/// How long a new node listens for the nodes on other NATS servers before it relies on knowing them.
const INTRODUCTIONS: Duration = Duration::from_millis(250);

const LAME_DUCK: &str = "the server is shutting down";

/// Streams bound their own writes. The client's bound would have one wait for another's.
const UNBOUNDED: usize = 1 << 24;

/// A node has a new id on each link.
pub(crate) type NodeId = u64;

pub(crate) struct Link {
    pub(crate) id: NodeId,
    pub(crate) local: Arc<Local>,
    /// For JetStream alone.
    pub(crate) client: Client,
    pub(crate) jetstream: jetstream::Context,
    pub(crate) room: Room,
    pub(crate) socket: Socket,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) inbox: Inbox,
    pub(crate) outlet: Outlet,
    /// Whether our NATS server has others beside it.
    pub(crate) is_clustered: bool,
    neighbours: Neighbours,
    roster: Roster,
    requests: Requests,
    server: String,
    statistics: Arc<Statistics>,
    fault: Fault,
    echoes: Rounds,
    echoes_sent: AtomicU64,
    echoed: watch::Sender<u64>,
    confirmations: Rounds,
}

/// The first thing that went wrong with a link.
#[derive(Clone, Default)]
pub(crate) struct Fault(watch::Sender<Option<Unavailable>>);

impl Link {
    /// Connects to any server. The link works for as long as the tasks are kept.
    pub(crate) async fn open(local: &Arc<Local>) -> Result<(Arc<Self>, JoinSet<()>), ConnectError> {
        let mut servers = local.settings.servers()?;
        let first = random() as usize % servers.len();
        servers.rotate_left(first);
        // A frozen server takes seconds to be given up on, so the one that failed us goes last.
        let last = local.last_server.lock().clone();
        servers.sort_by_key(|server| server.to_string() == last);
        let mut errors = Vec::new();
        for server in servers {
            let joined = match dial::dial(&local.settings, &server).await {
                Ok(connections) => Self::join(local, connections).await,
                Err(error) => Err(error),
            };
            match joined {
                Ok(joined) => {
                    tracing::info!(%server, "connected to the broker");
                    *local.last_server.lock() = server.to_string();
                    return Ok(joined);
                }
                Err(error) => errors.push(error),
            }
        }
        errors.sort_by_key(|error| matches!(error, ConnectError::Unreachable(_)));
        Err(errors.remove(0))
    }

    pub(crate) fn check(&self) -> Result<(), Unavailable> {
        // The client's word of a disconnection comes late, and can be dropped.
        if self.statistics.connects.load(Ordering::Relaxed) > 1 {
            self.fail(Lost);
        }
        self.fault.0.borrow().clone().map_or(Ok(()), Err)
    }

    pub(crate) fn fail(&self, cause: impl Display) {
        self.fault.raise(cause);
    }

    pub(crate) async fn failed(&self) -> Unavailable {
        let mut fault = self.fault.0.subscribe();
        loop {
            if let Err(cause) = self.check() {
                return cause;
            }
            fault.changed().await.expect("the link holds the sender");
        }
    }

    /// Runs `work` unless the link fails first. The heartbeat makes this a time-out as well.
    pub(crate) async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, Unavailable> {
        self.check()?;
        tokio::select! {
            biased;
            done = work => Ok(done),
            cause = self.failed() => Err(cause),
        }
    }

    /// As [`guard`](Self::guard), for work whose error is the end of the link.
    pub(crate) async fn require<T>(
        &self,
        work: impl Future<Output = Result<T, impl Display>>,
    ) -> Result<T, Unavailable> {
        match self.guard(work).await? {
            Ok(done) => return Ok(done),
            Err(error) => self.fail(error),
        }
        Err(self.failed().await)
    }

    pub(crate) async fn send(&self, subject: &str, payload: Bytes) -> Result<(), Unavailable> {
        self.require(self.socket.publish(subject, payload)).await
    }

    pub(crate) async fn signal(&self, node: NodeId, signal: &Signal) -> Result<(), Unavailable> {
        let subject = self.local.subjects.node(node);
        self.send(&subject, wire::encode(signal)).await
    }

    /// Makes a round trip. After it our server has passed on all that we sent before, and we have
    /// taken in all that it had for us.
    pub(crate) async fn echo(&self) -> Result<(), Unavailable> {
        let round = async {
            let number = self.echoes_sent.fetch_add(1, Ordering::Relaxed) + 1;
            self.signal(self.id, &Signal::Echo(number)).await?;
            let mut echoed = self.echoed.subscribe();
            let returned = async { echoed.wait_for(|last| *last >= number).await.map(drop) };
            self.require(returned).await
        };
        self.echoes.share(round).await
    }

    /// As [`echo`](Self::echo), through every NATS server that has a node.
    pub(crate) async fn confirm(&self) -> Result<(), Unavailable> {
        if !self.is_clustered {
            return self.echo().await;
        }
        let round = async {
            self.membership().await?;
            // If what we sent is lost, this is lost with it, and is missed when the next one comes.
            self.pulse().await?;
            tokio::try_join!(self.echo(), self.reach_other_servers()).map(drop)
        };
        self.confirmations.share(round).await
    }

    /// Tells the other nodes not to wait for this one again.
    pub(crate) async fn leave(&self) -> Result<(), Unavailable> {
        self.pulse().await?;
        if self.is_clustered {
            self.strike_off(self.id).await;
        }
        self.echo().await
    }

    async fn join(
        local: &Arc<Local>,
        connections: Connections,
    ) -> Result<(Arc<Self>, JoinSet<()>), ConnectError> {
        let Connections {
            client,
            fault,
            info,
            socket,
            reader,
            writer,
        } = connections;
        let jetstream = jetstream::ContextBuilder::new()
            .timeout(SILENCE)
            .ack_timeout(SILENCE)
            .max_ack_inflight(UNBOUNDED)
            .build(client.clone());
        let (inbox, lanes) = Inbox::new(local.settings.backlog_bytes);
        let link = Arc::new(Self {
            id: random(),
            local: Arc::clone(local),
            statistics: client.statistics(),
            client,
            jetstream,
            room: Room::default(),
            socket,
            subscriptions: Subscriptions::default(),
            requests: Requests::default(),
            inbox,
            outlet: Outlet::default(),
            neighbours: Neighbours::default(),
            roster: Roster::new(&local.subjects),
            is_clustered: info.cluster.is_some(),
            server: info.server_id,
            fault,
            echoes: Rounds::default(),
            echoes_sent: AtomicU64::default(),
            echoed: watch::Sender::default(),
            confirmations: Rounds::default(),
        });
        let mut tasks = JoinSet::new();
        let (reading, writing) = (Arc::clone(&link), Arc::clone(&link));
        tasks.spawn(async move {
            let Err(error) = dispatch::run(&reading, reader).await;
            reading.fail(error);
        });
        tasks.spawn(async move {
            if writer.run(&writing.socket).await.is_err() {
                writing.fail(Lost);
            }
        });
        let started = async {
            link.listen().await?;
            tasks.spawn(Arc::clone(&link).beat());
            if link.is_clustered {
                sleep(INTRODUCTIONS).await;
            }
            link.echo().await
        };
        let unreachable = |cause: Unavailable| ConnectError::Unreachable(cause.to_string());
        started.await.map_err(unreachable)?;
        if link.is_clustered {
            tasks.spawn(Arc::clone(&link).stay_member());
        }
        events::start(&link, lanes, &mut tasks);
        Ok((link, tasks))
    }

    async fn beat(self: Arc<Self>) {
        let beat = async || {
            self.pulse().await?;
            self.echo().await
        };
        while self.check().is_ok() {
            let started = Instant::now();
            if timeout(SILENCE, beat()).await.is_err() {
                self.fail(format_args!("no answer for {SILENCE:?}"));
            }
            sleep(HEARTBEAT).await;
            if started.elapsed() > 2 * SILENCE {
                self.fail("this process was suspended");
            }
        }
    }

    async fn pulse(&self) -> Result<(), Unavailable> {
        let mut turn = self.outlet.turn().await;
        let mut pulse = Vec::from(wire::encode(&Pulse {
            node: self.id,
            server: self.server.clone(),
            number: turn.pulse + 1,
            earlier: match turn.pulse {
                0 => self.local.past.links(),
                _ => Vec::new(),
            },
        }));
        let is_leaving = self.local.is_closed();
        wire::append(&mut pulse, &Postscript { is_leaving });
        self.send(&self.local.subjects.pulse(), pulse.into())
            .await?;
        turn.pulse += 1;
        Ok(())
    }
}

impl Fault {
    pub(crate) fn raise(&self, cause: impl Display) {
        self.0.send_if_modified(|fault| {
            let is_first = fault.is_none();
            fault.get_or_insert_with(|| Unavailable::new(format!("NATS broker: {cause}")));
            is_first
        });
    }
}

pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(Instant::now())
}
