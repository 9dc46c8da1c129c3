//! What a hub is doing, from [`Hub::stats`](crate::Hub::stats). Counts run from its start.

mod counters;
mod failures;
mod refusals;
mod skips;
mod traffic;

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

pub(crate) use counters::{Counter, Counters};
pub(crate) use failures::Counted;
pub use skips::SkipStats;
pub(crate) use traffic::Traffic;

use crate::outbox::Budget;
use crate::transport::Mount;
use crate::{Cause, CloseReason, Denial, Peer};

/// A hub's figures at one moment.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Stats {
    /// Events that reached this node, with subscribers or not.
    pub events: u64,
    /// The memory that all outboxes hold, a shared frame counting once.
    pub outbox_memory: usize,
    /// Writes that could not be stored, as on a full disk.
    pub storage_failures: u64,
    /// Each mounted dialect.
    pub dialects: Vec<DialectStats>,
    /// The 20 topics with the most events lately, the busiest first.
    pub busiest_topics: Vec<TopicStats>,
    /// The 20 connections with the most bytes queued, the slowest first.
    pub slowest_peers: Vec<Peer>,
    /// What the history holds on this node.
    pub history: HistoryStats,
}

/// The figures of a node's [history](crate::history).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HistoryStats {
    /// Logs whose epoch and offset are remembered.
    pub logs: usize,
    /// The events in them.
    pub events: usize,
    /// The memory that those take.
    pub bytes: usize,
    /// Events that were dropped early, for the hub's budget.
    pub evicted: u64,
    /// Feeds that could not be given all that they had missed.
    pub gaps: u64,
}

/// One dialect's figures.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DialectStats {
    /// The dialect's name.
    pub name: String,
    /// Open connections, unauthenticated ones included.
    pub connections: usize,
    /// Keys held by their feeds, and subscriptions that the dialect keeps by itself.
    pub subscriptions: usize,
    /// Bytes that wait in their outboxes.
    pub queued_bytes: usize,
    /// Events queued for a connection.
    pub deliveries: u64,
    /// Bytes written to sockets.
    pub bytes: u64,
    /// Queued frames that were dropped, by a policy or with their reader.
    pub drops: u64,
    /// Events that the dialect could not express.
    pub skips: u64,
    /// Those, by cause.
    pub skips_by_cause: Vec<SkipStats>,
    /// Clients that were not admitted: the refusals of every cause but [`Cause::Permission`].
    pub auth_failures: u64,
    /// The refusals of each cause that has occurred.
    pub refusals: Vec<RefusalStats>,
    /// Ended connections, for every reason.
    pub closes: Vec<(CloseReason, u64)>,
    /// How long batches took to be queued for its subscribers, waiting included.
    pub publish_latency: Histogram,
}

/// One dialect's refusals of one [`Cause`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RefusalStats {
    /// How many there were.
    pub count: u64,
    /// The latest, which has the cause.
    pub latest: Denial,
    /// Its client's address.
    pub address: IpAddr,
    /// Its time.
    pub at: SystemTime,
}

/// A distribution of durations.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Histogram {
    /// Rising bounds, each with the number of durations that were at most that long.
    pub buckets: Vec<(Duration, u64)>,
    /// How many there were in all.
    pub count: u64,
    /// Their sum.
    pub sum: Duration,
}

/// One topic's traffic.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TopicStats {
    /// The tenant.
    pub tenant: String,
    /// The topic.
    pub topic: String,
    /// Its events in the last 10 to 20 seconds.
    pub events: u64,
}

const TOP: usize = 20;

impl Stats {
    pub(crate) fn gather(
        mounts: &[Mount],
        traffic: &Traffic,
        budget: &Budget,
        history: HistoryStats,
        storage_failures: u64,
    ) -> Self {
        let mut behind = Vec::new();
        let dialects = mounts
            .iter()
            .map(|mount| DialectStats::gather(mount, &mut behind))
            .collect();
        behind.sort_unstable_by_key(|(queued, _)| std::cmp::Reverse(*queued));
        Self {
            events: traffic.events(),
            outbox_memory: budget.used(),
            storage_failures,
            dialects,
            busiest_topics: traffic.busiest(TOP),
            slowest_peers: behind.into_iter().take(TOP).map(|(_, peer)| peer).collect(),
            history,
        }
    }
}

impl DialectStats {
    fn gather(mount: &Mount, behind: &mut Vec<(usize, Peer)>) -> Self {
        let peers = mount.roster().all();
        let connections = peers.len();
        let start = behind.len();
        let queues = peers.into_iter().map(|peer| (peer.queued_bytes(), peer));
        behind.extend(queues.filter(|(queued, _)| *queued > 0));
        let counters = mount.counters();
        let refusals = counters.refusals.snapshot();
        let not_admitted = refusals
            .iter()
            .filter(|it| it.latest.cause() != Cause::Permission);
        let in_feeds = mount.subscriptions();
        Self {
            name: mount.name().to_owned(),
            connections,
            subscriptions: in_feeds + mount.dialect().own_subscriptions(),
            queued_bytes: behind[start..].iter().map(|(queued, _)| queued).sum(),
            deliveries: counters.deliveries.get(),
            bytes: counters.bytes.get(),
            drops: counters.drops.get(),
            skips: counters.skips.get(),
            skips_by_cause: counters.skips_by_cause.snapshot(),
            auth_failures: not_admitted.map(|it| it.count).sum(),
            refusals,
            closes: counters.closes(),
            publish_latency: counters.publish_latency.snapshot(),
        }
    }
}
