//! The log, on standard error.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

/// `default_filter` applies unless `RUST_LOG` is set.
pub(crate) fn start(default_filter: &str) {
    let wanted = std::env::var(EnvFilter::DEFAULT_ENV);
    let mut filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .parse_lossy(wanted.as_deref().unwrap_or(default_filter));
    // We report the broker's faults ourselves, once each.
    if !filter.to_string().contains("async_nats") {
        filter = filter.add_directive("async_nats=off".parse().expect("a valid directive"));
    }
    let subscriber = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal())
        .log_internal_errors(false);
    // A program that has set up a log of its own keeps it.
    drop(subscriber.try_init());
}
