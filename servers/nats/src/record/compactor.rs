//! Keeps the log in proportion to the live records, by writing a snapshot and removing what it covers.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::stream::Stream;
use bytes::BytesMut;
use isogloss_core::BoxError;
use isogloss_record::Relay;
use isogloss_record::store::View;
use tokio::time::{Instant, sleep};

use super::pack::{Item, piece_bytes};
use super::snapshot::{self, CLAIM, SNAPSHOT, Snapshot};
use super::{COMPACTED_VERSION, Scanner};
use crate::link::Link;
use crate::stream::{Journal, found};
use crate::{Nats, wire};

/// The log may be one and a half times as large as the live records, and this much more.
const SLACK: u64 = 1 << 20;

/// The pause after a change of the log, and after an attempt that failed or had to be put off.
const PAUSE: Duration = Duration::from_millis(250);
const LONG_PAUSE: Duration = Duration::from_secs(5);

/// Another node's claim is respected for this long, and a second more for each `SLOWEST` bytes.
const CLAIM_PATIENCE: Duration = Duration::from_secs(30);
const SLOWEST: u64 = 4 << 20;

pub(super) struct Compactor {
    pub(super) nats: Nats,
    pub(super) journal: Arc<Journal>,
    pub(super) relay: Relay,
    /// The last claim that was seen without its snapshot, and when it lapses.
    pub(super) claim: Option<(u64, Instant)>,
}

impl Compactor {
    pub(super) async fn run(mut self) {
        let mut reported = None;
        loop {
            sleep(PAUSE).await;
            let link = self.nats.links.working().await;
            let Ok(position) = self.journal.position(&link) else {
                continue;
            };
            match self.compact_if_due(&link).await {
                Ok(true) => self.journal.moved(position).await,
                Ok(false) => sleep(4 * PAUSE).await,
                Err(error) => {
                    let cause = error.to_string();
                    if reported.replace(cause.clone()).as_ref() != Some(&cause) {
                        tracing::warn!(cause, "cannot remove replaced records from the log yet");
                    }
                    sleep(LONG_PAUSE).await;
                }
            }
        }
    }

    /// Tells whether nothing is left to do until the log changes.
    async fn compact_if_due(&mut self, link: &Link) -> Result<bool, BoxError> {
        let journal = Arc::clone(&self.journal);
        let spec = &journal.spec;
        let (stream, _) = spec.open(link).await?;
        let state = &stream.cached_info().state;
        if state.bytes <= SLACK {
            return Ok(true);
        }
        // The store must be as new as the size that it is compared with.
        journal.applied_here(link, state.last_sequence).await?;
        let live = self.relay.stored_bytes().await?;
        if state.bytes <= live + live / 2 + SLACK {
            return Ok(true);
        }
        let last = Snapshot::last(&stream, spec).await?;
        if let Some((at, snapshot)) = last.filter(|it| state.first_sequence < it.1.claim) {
            return self.remove_covered(link, &stream, at, snapshot).await;
        }
        if link.local.past.has_first_release() {
            return Err("a node of an earlier release reads it".into());
        }

        let last_snapshot = last.map_or(0, |(at, _)| at);
        let last_claim = found(
            stream
                .get_last_raw_message_by_subject(&spec.subject(CLAIM))
                .await,
        )?;
        let last_claim = last_claim.map_or(0, |message| message.sequence);
        if last_claim > last_snapshot && !self.has_lapsed(last_claim, live) {
            return Ok(false);
        }
        journal
            .make_room(link, [(live + live / 4) as usize])
            .await?;
        spec.open_as(link, COMPACTED_VERSION).await?;
        let claim = wire::encode(&Item::Claim);
        let Some(claim) = journal.store_after(link, CLAIM, claim, last_claim).await? else {
            return Ok(false);
        };
        // If this attempt fails, the next need not wait for it.
        self.claim = Some((claim, Instant::now()));

        let written = self.write_pieces(link, claim).await;
        if let Ok(snapshot) = written {
            let item = wire::encode(&Item::Snapshot(snapshot));
            // After an error it may be stored all the same, so its pieces must stay.
            if let Some(at) = journal
                .store_after(link, SNAPSHOT, item, last_snapshot)
                .await?
            {
                return self.remove_covered(link, &stream, at, snapshot).await;
            }
        }
        let pieces = spec.subject(&Snapshot::token(claim));
        stream.purge().filter(pieces).await?;
        written.map(|_| false)
    }

    fn has_lapsed(&mut self, claim: u64, live: u64) -> bool {
        self.claim.take_if(|(seen, _)| *seen != claim);
        let lapses = Instant::now() + CLAIM_PATIENCE + Duration::from_secs(live / SLOWEST);
        self.claim.get_or_insert((claim, lapses)).1 <= Instant::now()
    }

    async fn write_pieces(&self, link: &Link, claim: u64) -> Result<Snapshot, BoxError> {
        let journal = &self.journal;
        journal.applied_here(link, claim).await?;
        // The store's own position moves only when it changes.
        let applied = journal.position(link)?;
        let view: Box<dyn View + Send> = self.relay.snapshot().await?;
        let changed = view.position()?;
        let (token, size) = (Snapshot::token(claim), piece_bytes(link));
        let mut scanner = Scanner::new(move || Ok(view));
        let (mut unsent, mut pieces, mut has_more) = (BytesMut::new(), 0, true);
        while has_more {
            let entries = scanner.next().await?;
            has_more = !entries.is_empty();
            for entry in &entries {
                snapshot::append(&mut unsent, entry);
            }
            let mut messages = Vec::new();
            while unsent.len() >= size || !has_more && !unsent.is_empty() {
                let piece = unsent.split_to(size.min(unsent.len())).freeze();
                messages.push((&token, wire::encode(&Item::Piece(piece))));
            }
            pieces += journal.store(link, &messages).await?.len() as u64;
        }
        Ok(Snapshot {
            claim,
            position: applied.max(changed),
            changed,
            pieces,
        })
    }

    /// The other nodes first get their time to read on, which spares them loading the snapshot.
    async fn remove_covered(
        &self,
        link: &Link,
        stream: &Stream,
        at: u64,
        snapshot: Snapshot,
    ) -> Result<bool, BoxError> {
        self.journal.applied(link, at).await?;
        crate::stream::remove_before(stream, snapshot.claim).await?;
        Ok(false)
    }
}
