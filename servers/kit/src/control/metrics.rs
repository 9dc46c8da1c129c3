//! `GET metrics`: the hub's figures in Prometheus's text format. No label comes from a client.

use std::fmt::{self, Display, Formatter};
use std::sync::atomic::Ordering::Relaxed;

use isogloss_core::http::{self, Request, StatusCode};
use isogloss_core::stats::{DialectStats, Stats};

use super::{Answer, Control, stats};
use crate::feed::FeedState;

type Figure = fn(&DialectStats) -> u64;

const PER_DIALECT: [(&str, &str, Figure); 8] = [
    ("connections", "Open connections.", |it| {
        it.connections as u64
    }),
    ("subscriptions", "Subscriptions held.", |it| {
        it.subscriptions as u64
    }),
    ("queued_bytes", "Bytes that wait for sockets.", |it| {
        it.queued_bytes as u64
    }),
    (
        "deliveries_total",
        "Events queued for a connection.",
        |it| it.deliveries,
    ),
    ("sent_bytes_total", "Bytes written to sockets.", |it| {
        it.bytes
    }),
    ("drops_total", "Frames dropped for slow readers.", |it| {
        it.drops
    }),
    (
        "skips_total",
        "Events that the dialect could not express.",
        |it| it.skips,
    ),
    (
        "auth_failures_total",
        "Clients that were not admitted.",
        |it| it.auth_failures,
    ),
];

type FeedFigure = fn(&FeedState) -> u64;

const PER_FEED: [(&str, &str, FeedFigure); 3] = [
    ("redis_connected", "1 while Redis is listened to.", |it| {
        it.is_connected.load(Relaxed).into()
    }),
    ("redis_messages_total", "Messages from Redis.", |it| {
        it.messages.load(Relaxed)
    }),
    ("redis_gaps_total", "Times that Redis was lost.", |it| {
        it.gaps.load(Relaxed)
    }),
];

pub(super) async fn metrics(control: Control, _: Request) -> Answer {
    let stats = stats::gather(&control).await?;
    let text = Exposition { stats, control }.to_string();
    Ok(http::content(
        StatusCode::OK,
        "text/plain; version=0.0.4; charset=utf-8",
        text,
    ))
}

struct Exposition {
    stats: Stats,
    control: Control,
}

impl Display for Exposition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { stats, control } = self;
        let of_node = [
            (
                "ready",
                "1 while new connections are taken.",
                control.readiness().is_ok().into(),
            ),
            (
                "uptime_seconds",
                "Time since the start.",
                control.0.started.elapsed().as_secs(),
            ),
            (
                "events_total",
                "Events that reached this node.",
                stats.events,
            ),
            (
                "log_lines_dropped_total",
                "Log lines that came too fast, or were not read.",
                crate::logging::dropped(),
            ),
            (
                "outbox_memory_bytes",
                "Memory held by all outboxes.",
                stats.outbox_memory as u64,
            ),
            (
                "history_events",
                "Events that are kept.",
                stats.history.events as u64,
            ),
            (
                "history_bytes",
                "Memory held by kept events.",
                stats.history.bytes as u64,
            ),
            (
                "history_evicted_total",
                "Kept events dropped early, for the budget.",
                stats.history.evicted,
            ),
            (
                "history_gaps_total",
                "Resumes that could not be served whole.",
                stats.history.gaps,
            ),
            (
                "storage_failures_total",
                "Writes that could not be stored.",
                stats.storage_failures,
            ),
        ];
        let of_callback = control.0.callback.iter().flat_map(|callback| {
            [
                (
                    "callback_requests_total",
                    "Requests made to the backend.",
                    callback.requests(),
                ),
                (
                    "callback_failures_total",
                    "Callbacks with no usable answer.",
                    callback.failures(),
                ),
            ]
        });
        let of_webhooks = control.0.webhooks.metrics();
        for (name, help, value) in of_node.into_iter().chain(of_callback).chain(of_webhooks) {
            describe(f, name, help)?;
            writeln!(f, "isogloss_{name} {value}")?;
        }
        for (name, help, figure) in PER_DIALECT {
            describe(f, name, help)?;
            for dialect in &stats.dialects {
                writeln!(
                    f,
                    "isogloss_{name}{{dialect=\"{}\"}} {}",
                    dialect.name,
                    figure(dialect)
                )?;
            }
        }
        let feeds = control.0.feeds.lock().clone();
        for (name, help, figure) in PER_FEED.iter().filter(|_| !feeds.is_empty()) {
            describe(f, name, help)?;
            for feed in &feeds {
                let (dialect, value) = (feed.dialect, figure(feed));
                writeln!(f, "isogloss_{name}{{dialect=\"{dialect}\"}} {value}")?;
            }
        }
        describe(f, "closes_total", "Connections that ended.")?;
        for DialectStats { name, closes, .. } in &stats.dialects {
            for (reason, count) in closes {
                let reason = reason.name();
                writeln!(
                    f,
                    "isogloss_closes_total{{dialect=\"{name}\",reason=\"{reason}\"}} {count}"
                )?;
            }
        }
        describe(
            f,
            "refusals_total",
            "Clients and requests that were refused.",
        )?;
        for DialectStats { name, refusals, .. } in &stats.dialects {
            for refusal in refusals {
                let (cause, count) = (refusal.latest.cause().name(), refusal.count);
                writeln!(
                    f,
                    "isogloss_refusals_total{{dialect=\"{name}\",cause=\"{cause}\"}} {count}"
                )?;
            }
        }
        latencies(f, &stats.dialects)
    }
}

fn describe(f: &mut Formatter<'_>, name: &str, help: &str) -> fmt::Result {
    let kind = if name.ends_with("_total") {
        "counter"
    } else {
        "gauge"
    };
    writeln!(
        f,
        "# HELP isogloss_{name} {help}\n# TYPE isogloss_{name} {kind}"
    )
}

fn latencies(f: &mut Formatter<'_>, dialects: &[DialectStats]) -> fmt::Result {
    const NAME: &str = "isogloss_publish_latency_seconds";
    writeln!(
        f,
        "# HELP {NAME} Time to queue a batch for its subscribers, waiting included."
    )?;
    writeln!(f, "# TYPE {NAME} histogram")?;
    for DialectStats {
        name,
        publish_latency: latency,
        ..
    } in dialects
    {
        for (bound, count) in &latency.buckets {
            writeln!(
                f,
                "{NAME}_bucket{{dialect=\"{name}\",le=\"{}\"}} {count}",
                bound.as_secs_f64()
            )?;
        }
        writeln!(
            f,
            "{NAME}_bucket{{dialect=\"{name}\",le=\"+Inf\"}} {}",
            latency.count
        )?;
        writeln!(
            f,
            "{NAME}_sum{{dialect=\"{name}\"}} {}",
            latency.sum.as_secs_f64()
        )?;
        writeln!(f, "{NAME}_count{{dialect=\"{name}\"}} {}", latency.count)?;
    }
    Ok(())
}
