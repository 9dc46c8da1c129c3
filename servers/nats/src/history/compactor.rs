//! Keeps the log in proportion to what is kept, by writing a snapshot and removing what it covers.
//!
//! Any node may do it. Claims only spare the others the same work: of two snapshots that are written
//! at once, the one that is complete first stands.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_nats::jetstream::stream::Stream;
use isogloss_core::BoxError;
use tokio::time::sleep;

use super::snapshot::{CLAIM, COMPLETE, Snapshot};
use super::{Shared, max_bytes};
use crate::link::Link;
use crate::stream::{found, remove_before};
use crate::wire;

/// The log may be this much larger than its snapshot.
const SLACK: u64 = 1 << 20;

/// The pause between looks at a log that grows, and after an attempt that failed.
const PAUSE: Duration = Duration::from_secs(1);
const LONG_PAUSE: Duration = Duration::from_secs(5);

/// How long another node's claim is respected.
const CLAIM_PATIENCE: Duration = Duration::from_secs(120);

/// How many pieces are on their way at once.
const WINDOW: usize = 8;

struct Compactor {
    shared: Arc<Shared>,
    /// This node's last claim, which it need not wait for.
    claim: u64,
}

pub(super) async fn run(shared: Arc<Shared>) {
    let (log, links) = (Arc::clone(&shared.log), shared.nats.links.clone());
    let (mut compactor, mut reported) = (Compactor { shared, claim: 0 }, None);
    loop {
        sleep(PAUSE).await;
        let link = links.working().await;
        let Ok(position) = log.position(&link) else {
            continue;
        };
        match compactor.compact_if_due(&link).await {
            Ok(()) => log.moved(position).await,
            Err(error) => {
                let cause = error.to_string();
                if reported.replace(cause.clone()).as_ref() != Some(&cause) {
                    tracing::warn!(cause, "cannot remove old events from the history yet");
                }
                sleep(LONG_PAUSE).await;
            }
        }
    }
}

impl Compactor {
    async fn compact_if_due(&mut self, link: &Link) -> Result<(), BoxError> {
        let shared = Arc::clone(&self.shared);
        let Shared { log, snapshots, .. } = &*shared;
        let (log_stream, _) = log.spec.open(link).await?;
        let state = &log_stream.cached_info().state;
        // The last message always stays.
        if state.bytes <= SLACK || state.messages <= 1 {
            return Ok(());
        }
        let (stream, _) = snapshots.spec.open(link).await?;
        let last = Snapshot::last(&stream, &snapshots.spec).await?;
        let (last_at, last_bytes) = last.map_or((0, 0), |(at, it)| (at, it.bytes));
        if state.bytes <= last_bytes + SLACK || !self.claim(link, &stream, last_at).await? {
            return Ok(());
        }
        // A snapshot must not be older than the one that it replaces.
        log.applied_here(link, state.last_sequence).await?;

        let written = self.write_pieces(link).await;
        if let Ok(snapshot) = written {
            // After an error it may be stored all the same, so its pieces must stay.
            let complete = snapshots.store_after(link, COMPLETE, wire::encode(&snapshot), last_at);
            if complete.await?.is_some() {
                remove_before(&stream, snapshot.claim).await?;
                // The other nodes get their time to read on, which spares them loading it.
                log.applied(link, snapshot.mark.position).await?;
                // The marked message stays, as proof that the log goes on from the snapshot.
                if super::reader::holds(&log_stream, snapshot.mark).await? {
                    remove_before(&log_stream, snapshot.mark.position).await?;
                }
                return Ok(());
            }
        }
        let pieces = snapshots.spec.subject(&Snapshot::token(self.claim));
        stream.purge().filter(pieces).await?;
        written.map(drop)
    }

    /// Tells whether this node is the one to write the next snapshot.
    async fn claim(
        &mut self,
        link: &Link,
        stream: &Stream,
        last_snapshot: u64,
    ) -> Result<bool, BoxError> {
        let snapshots = &self.shared.snapshots;
        let subject = snapshots.spec.subject(CLAIM);
        let last = found(stream.get_last_raw_message_by_subject(&subject).await)?;
        let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
        let last_at = last.as_ref().map_or(0, |message| message.sequence);
        if let Some(open) = last.filter(|_| last_at > last_snapshot && last_at != self.claim)
            && now.abs_diff(wire::decode(&open.payload)?.0) < CLAIM_PATIENCE.as_secs()
        {
            return Ok(false);
        }
        let claim = snapshots.store_after(link, CLAIM, wire::encode(&now), last_at);
        let claim = claim.await?;
        self.claim = claim.unwrap_or(self.claim);
        Ok(claim.is_some())
    }

    async fn write_pieces(&self, link: &Link) -> Result<Snapshot, BoxError> {
        let applied = self.shared.applied.lock().await;
        let (mark, pieces) = (*applied, self.shared.ledger.snapshot(max_bytes(link)));
        drop(applied);
        let mut pieces = pieces.ok_or("the hub is gone")?;
        let (claim, token) = (self.claim, Snapshot::token(self.claim));
        let mut snapshot = Snapshot {
            mark,
            claim,
            pieces: 0,
            bytes: 0,
        };
        loop {
            let window = pieces.by_ref().take(WINDOW).map(|piece| (&token, piece));
            let window: Vec<_> = window.collect();
            if window.is_empty() {
                return Ok(snapshot);
            }
            snapshot.bytes += window.iter().map(|it| it.1.len() as u64).sum::<u64>();
            snapshot.pieces += self.shared.snapshots.store(link, &window).await?.len() as u64;
        }
    }
}
