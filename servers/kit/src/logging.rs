//! The log, on standard error. It never blocks, and traffic cannot flood it.

use std::io::{self, IsTerminal, Write, stderr};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use isogloss_core::Throttle;
use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

const MAX_QUEUED_LINES: usize = 1024;
const MAX_LINE_BYTES: usize = 4096;

/// Each place in the source may log this many lines at once, and then one each `REFILL`.
const BURST: u32 = 20;
const REFILL: Duration = Duration::from_secs(1);

/// How often the log says that lines were dropped.
const NOTICE_INTERVAL: Duration = Duration::from_secs(10);

/// How long an exit waits for a reader that has stalled.
const EXIT_LINGER: Duration = Duration::from_secs(2);

static DROPPED: AtomicU64 = AtomicU64::new(0);

static QUEUE: LazyLock<SyncSender<Entry>> = LazyLock::new(|| {
    let (queue, entries) = sync_channel(MAX_QUEUED_LINES);
    std::thread::spawn(move || write_out(&entries));
    queue
});

enum Entry {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

/// The formatter gives it each line in one piece.
struct Queue;

struct RateLimit(Throttle<Identifier>);

/// `default_filter` applies unless `RUST_LOG` is set.
pub(crate) fn start(default_filter: &str) {
    let wanted = std::env::var(EnvFilter::DEFAULT_ENV);
    let mut filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .parse_lossy(wanted.as_deref().unwrap_or(default_filter));
    // We report the broker's faults ourselves, once each.
    for silence in default_filter.split(',').chain(["async_nats=off"]) {
        let is_named = |target| filter.to_string().contains(target);
        if let (Some(false), Ok(silence)) =
            (silence.strip_suffix("=off").map(is_named), silence.parse())
        {
            filter = filter.add_directive(silence);
        }
    }
    let subscriber = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(|| Queue)
        .with_ansi(stderr().is_terminal())
        .log_internal_errors(false)
        .finish();
    let limit = RateLimit(Throttle::new(BURST, REFILL));
    // A program that has set up a log of its own keeps it.
    drop(subscriber.with(limit).try_init());
}

/// Writes what is queued, and then the program's last words.
pub(crate) fn finish(last_words: Option<String>) {
    if let Some(text) = last_words {
        enqueue(format!("{text}\n").into());
    }
    let (done, flushed) = sync_channel(1);
    if QUEUE.try_send(Entry::Flush(done)).is_ok() {
        let _ = flushed.recv_timeout(EXIT_LINGER);
    }
}

/// How many lines came too fast, or found the queue full.
pub(crate) fn dropped() -> u64 {
    DROPPED.load(Relaxed)
}

fn enqueue(line: Vec<u8>) {
    if QUEUE.try_send(Entry::Line(line)).is_err() {
        DROPPED.fetch_add(1, Relaxed);
    }
}

fn write_out(entries: &Receiver<Entry>) {
    let (mut told, mut told_at) = (0, Instant::now());
    loop {
        match entries.recv_timeout(NOTICE_INTERVAL) {
            Ok(Entry::Line(line)) => drop(stderr().write_all(&line)),
            Ok(Entry::Flush(done)) => _ = done.send(()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        let count = dropped() - told;
        if count > 0 && told_at.elapsed() >= NOTICE_INTERVAL {
            (told, told_at) = (told + count, Instant::now());
            tracing::warn!(
                count,
                "log lines were dropped: they repeated too fast, or were not read"
            );
        }
    }
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        enqueue(match line.get(..MAX_LINE_BYTES) {
            Some(start) => format!("{}…\n", String::from_utf8_lossy(start)).into(),
            None => line.into(),
        });
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let place = event.metadata();
        // Whoever asks for debugging wants every line.
        let passes = *place.level() >= Level::DEBUG || self.0.take(place.callsite()).is_ok();
        DROPPED.fetch_add(u64::from(!passes), Relaxed);
        passes
    }
}
