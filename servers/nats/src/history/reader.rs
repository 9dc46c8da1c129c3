//! Applies the log to the ledger, and never across a hole: a node that left out a message would give
//! the same positions as the others to different events.

use std::collections::HashSet;
use std::sync::Arc;

use async_nats::jetstream::stream::Stream;
use isogloss_core::broker::Broker;
use isogloss_core::history::Entry;
use isogloss_core::{BoxError, async_trait};

use super::snapshot::Snapshot;
use super::{Mark, Nonce, RESET, Shared};
use crate::link::random;
use crate::stream::{self, Label, Stored, Sweeper, found};
use crate::wire;

pub(super) struct Reader {
    shared: Arc<Shared>,
    /// The id of the stream that the ledger is from.
    stream_id: Option<String>,
    /// Whether the message after the last one applied was found missing.
    has_met_hole: bool,
    /// Messages up to here were published before this node came, or while it had no clients.
    old_until: u64,
}

/// How the ledger stands to the stream.
#[derive(PartialEq)]
enum Standing {
    Unrelated,
    InStep,
    /// What follows this position is gone.
    Behind(u64),
    /// The stream has lost messages that were applied, so their positions could be given again.
    Ahead,
}

impl Reader {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            stream_id: None,
            has_met_hole: false,
            old_until: 0,
        }
    }

    async fn standing(&self, log: &Stream, label: &Label, at: Mark) -> Result<Standing, BoxError> {
        let first = log.cached_info().state.first_sequence;
        Ok(if self.stream_id.as_ref() != Some(&label.id) {
            Standing::Unrelated
        } else if self.has_met_hole || first > at.position.max(1) {
            Standing::Behind(at.position)
        } else if at.position == 0 || holds(log, at).await? {
            Standing::InStep
        } else if log.get_info().await?.state.first_sequence > at.position {
            Standing::Behind(at.position)
        } else {
            Standing::Ahead
        })
    }

    /// Brings the ledger to the latest point from which the log can be read, if there is one that
    /// lies beyond `after`.
    async fn rebase(
        &self,
        log: &Stream,
        label: &Label,
        after: Option<u64>,
    ) -> Result<Option<Mark>, BoxError> {
        let Shared { ledger, nats, .. } = &*self.shared;
        let subject = self.shared.log.spec.subject(RESET);
        let reset = found(log.get_last_raw_message_by_subject(&subject).await)?;
        let reset_at = reset.as_ref().map(|message| message.sequence);

        let (snapshots, spec) = (&self.shared.snapshots, &self.shared.snapshots.spec);
        let (stream, _) = snapshots.spec.open(&nats.links.current()).await?;
        let last = Snapshot::last(&stream, spec).await?;
        let is_later = |it: &Snapshot| Some(it.mark.position) > after.max(reset_at);
        if let Some((at, snapshot)) = last.filter(|(_, it)| is_later(it)) {
            if holds(log, snapshot.mark).await?
                && let Some(pieces) = snapshot.load(&stream, spec).await?
            {
                let ledger = ledger.clone();
                tokio::task::spawn_blocking(move || ledger.restore(pieces)).await??;
                return Ok(Some(snapshot.mark));
            }
            if Snapshot::last(&stream, spec).await?.map(|it| it.0) != Some(at) {
                return Err("its snapshot was replaced while it was read".into());
            }
        }
        if let Some(reset) = reset.filter(|_| reset_at > after) {
            let (position, nonce) = (reset.sequence, wire::decode(&reset.payload)?.0);
            ledger.reset(nonce);
            return Ok(Some(Mark { position, nonce }));
        }
        if after.is_none() && log.cached_info().state.first_sequence <= 1 {
            let id = blake3::hash(label.id.as_bytes());
            ledger.reset(u64::from_le_bytes(
                *id.as_bytes().first_chunk().expect("it is longer"),
            ));
            return Ok(Some(Mark::default()));
        }
        Ok(None)
    }

    /// Has all nodes start anew, in other epochs.
    async fn reset(&self) -> Result<Mark, BoxError> {
        let Shared { log, ledger, .. } = &*self.shared;
        let stream = log.name();
        tracing::error!(
            stream,
            "messages of the history are lost, so it starts empty"
        );
        let (link, nonce) = (self.shared.nats.links.current(), random());
        let position = log.store(&link, &[(RESET, wire::encode(&nonce))]).await?[0];
        ledger.reset(nonce);
        Ok(Mark { position, nonce })
    }
}

#[async_trait]
impl stream::Reader for Reader {
    async fn start(&mut self, log: &Stream, label: &Label) -> Result<u64, BoxError> {
        let shared = Arc::clone(&self.shared);
        let mut applied = shared.applied.lock().await;
        let standing = self.standing(log, label, *applied).await?;
        if standing == Standing::InStep {
            return Ok(applied.position);
        }
        if self.stream_id.is_some() {
            tracing::error!("closing all clients, which have missed events of the history");
            shared.nats.local.interrupt();
        }
        let base = match standing {
            Standing::Behind(after) => self.rebase(log, label, Some(after)).await?,
            Standing::Ahead => None,
            Standing::Unrelated | Standing::InStep => self.rebase(log, label, None).await?,
        };
        *applied = match base {
            Some(mark) => mark,
            None => self.reset().await?,
        };
        self.stream_id = Some(label.id.clone());
        (self.has_met_hole, self.old_until) = (false, log.cached_info().state.last_sequence);
        Ok(applied.position)
    }

    async fn apply(
        &mut self,
        _: &Stream,
        messages: Vec<Stored>,
        _: &mut Sweeper,
    ) -> Result<(), BoxError> {
        let Shared { ledger, nats, .. } = &*self.shared;
        let mut applied = self.shared.applied.lock().await;
        let (reset, mut tenants) = (self.shared.log.spec.subject(RESET), HashSet::new());
        for Stored {
            subject,
            position,
            payload,
        } in messages
        {
            if position != applied.position + 1 {
                self.has_met_hole = true;
                return Err("messages were removed before this node had read them".into());
            }
            let (nonce, encoded) = wire::decode::<Nonce>(&payload)?;
            if *subject == *reset {
                ledger.reset(nonce);
            } else if position <= self.old_until {
                ledger.load(Entry::decode(&encoded)?);
            } else {
                let own = self.shared.sent.lock().remove(&nonce);
                let (entry, done) = match own {
                    Some((entry, done)) => (entry, Some(done)),
                    None => (Entry::decode(&encoded)?, None),
                };
                // What their publishers sent earlier, past the log, goes first.
                for event in entry.events() {
                    if !tenants.contains(event.tenant()) {
                        nats.catch_up(event.tenant()).await?;
                        tenants.insert(event.tenant().to_owned());
                    }
                }
                let receipts = ledger.apply(entry).await.settle().await;
                drop(done.map(|done| done.send(receipts)));
            }
            *applied = Mark { position, nonce };
        }
        Ok(())
    }
}

/// Whether the log has this very message.
pub(super) async fn holds(log: &Stream, mark: Mark) -> Result<bool, BoxError> {
    match found(log.get_raw_message(mark.position).await)? {
        Some(message) => Ok(wire::decode::<Nonce>(&message.payload)?.0 == mark.nonce),
        None => Ok(false),
    }
}
