//! `GET stats`: the hub's figures as JSON.

use std::collections::BTreeMap;
use std::net::IpAddr;

use isogloss_core::http::{self, Request, StatusCode};
use isogloss_core::stats::{DialectStats, SkipStats, Stats};
use isogloss_core::{ConnectionId, Peer};
use serde::Serialize;
use serde_json::{Value, json};

use super::{Answer, Control, Failure};

#[derive(Serialize)]
pub(super) struct Connection {
    id: u64,
    connection: ConnectionId,
    dialect: String,
    tenant: Option<String>,
    user: Option<String>,
    address: IpAddr,
    subscriptions: usize,
    queued_bytes: usize,
}

pub(super) async fn stats(control: Control, _: Request) -> Answer {
    let stats = gather(&control).await?;
    let dialects: BTreeMap<_, _> = stats
        .dialects
        .iter()
        .map(|it| (&it.name, dialect(it)))
        .collect();
    let topics = stats.busiest_topics.iter();
    let topics =
        topics.map(|it| json!({ "tenant": it.tenant, "topic": it.topic, "events": it.events }));
    let answer = json!({
        "version": control.0.version,
        "uptime_seconds": control.0.started.elapsed().as_secs_f64(),
        "ready": control.readiness().is_ok(),
        "events": stats.events,
        "outbox_memory_bytes": stats.outbox_memory,
        "history": {
            "logs": stats.history.logs,
            "events": stats.history.events,
            "bytes": stats.history.bytes,
            "evicted": stats.history.evicted,
            "gaps": stats.history.gaps,
        },
        "dialects": dialects,
        "busiest_topics": topics.collect::<Vec<_>>(),
        "slowest_clients": stats.slowest_peers.iter().map(Connection::from).collect::<Vec<_>>(),
    });
    Ok(http::json(StatusCode::OK, &answer))
}

/// This looks at every connection, so it runs beside the threads that serve them.
pub(super) async fn gather(control: &Control) -> Result<Stats, Failure> {
    let hub = control.hub().clone();
    tokio::task::spawn_blocking(move || hub.stats())
        .await
        .map_err(Failure::unavailable)
}

fn dialect(stats: &DialectStats) -> Value {
    let closes: BTreeMap<_, _> = stats
        .closes
        .iter()
        .map(|(reason, count)| (reason.name(), count))
        .collect();
    let refusals = stats.refusals.iter().map(|it| {
        let latest = json!({
            "count": it.count,
            "detail": it.latest.to_string(),
            "address": it.address,
            "seconds_ago": it.at.elapsed().unwrap_or_default().as_secs(),
        });
        (it.latest.cause().name(), latest)
    });
    let latency = &stats.publish_latency;
    json!({
        "connections": stats.connections,
        "subscriptions": stats.subscriptions,
        "queued_bytes": stats.queued_bytes,
        "deliveries": stats.deliveries,
        "sent_bytes": stats.bytes,
        "drops": stats.drops,
        "skips": stats.skips,
        "skips_by_cause": Vec::from_iter(stats.skips_by_cause.iter().map(skips)),
        "auth_failures": stats.auth_failures,
        "refusals": BTreeMap::from_iter(refusals),
        "closes": closes,
        "publish_latency": { "count": latency.count, "sum_seconds": latency.sum.as_secs_f64() },
    })
}

fn skips(stats: &SkipStats) -> Value {
    json!({
        "cause": stats.cause.to_string(),
        "count": stats.count,
        "topic": stats.topic,
        "seconds_ago": stats.at.elapsed().unwrap_or_default().as_secs_f64(),
    })
}

impl From<&Peer> for Connection {
    fn from(peer: &Peer) -> Self {
        let principal = peer.principal();
        Self {
            id: peer.id(),
            connection: peer.connection_id(),
            dialect: peer.dialect().into(),
            tenant: principal
                .as_ref()
                .map(|principal| principal.tenant().into()),
            user: principal.as_ref().map(|principal| principal.user().into()),
            address: peer.address(),
            subscriptions: peer.subscriptions(),
            queued_bytes: peer.queued_bytes(),
        }
    }
}
