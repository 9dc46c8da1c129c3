//! An event's way in: past the dialects that keep state, and through the broker or the journal.

use smallvec::SmallVec;
use tokio::time::Instant;

use super::Hub;
use crate::history::{History, Receipt};
use crate::transport::Mount;
use crate::{Event, Peer, PublishError, fanout};

/// A batch that is queued for its subscribers.
#[must_use]
pub(crate) struct Fanned {
    started: Instant,
    reached: SmallVec<[Mount; 6]>,
    congested: Vec<Peer>,
}

impl Hub {
    /// Publishes events, in order, on every node. If one is invalid, none is published.
    ///
    /// This waits while the server is behind with its writes, so a producer cannot outrun it.
    /// Publish in batches where you can: a subscriber costs little more for a batch than for one event.
    ///
    /// Not cancel safe: if the future is dropped, only the first events may have been published.
    pub async fn publish(
        &self,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<(), PublishError> {
        self.dispatch(events.into_iter().collect()).await.map(drop)
    }

    /// Does [`publish`](Self::publish), and tells for each event where the
    /// [history](crate::history) keeps it.
    pub async fn publish_with_receipts(
        &self,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<Vec<Receipt>, PublishError> {
        let events: Vec<Event> = events.into_iter().collect();
        let count = events.len();
        let mut receipts = self.dispatch(events).await?;
        receipts.resize_with(count, Receipt::default);
        Ok(receipts)
    }

    /// Delivers events to this node's subscribers alone, past the broker, the history and
    /// [`Dialect::absorb`](crate::Dialect::absorb). For events that each node derives by itself.
    pub async fn deliver(&self, events: &[Event]) {
        let mounts = self.mounts();
        for batch in fanout::batches(events) {
            self.fan_out(&mounts, batch).settle().await;
        }
    }

    pub(crate) fn fan_out(&self, mounts: &[Mount], batch: &[Event]) -> Fanned {
        self.0.traffic.record(batch);
        let (started, mut congested) = (Instant::now(), Vec::new());
        let reached = mounts
            .iter()
            .filter(|mount| fanout::fan_out(mount, batch, &mut congested));
        Fanned {
            started,
            reached: reached.cloned().collect(),
            congested,
        }
    }

    /// Gives no receipts if no event is kept.
    async fn dispatch(&self, mut events: Vec<Event>) -> Result<Vec<Receipt>, PublishError> {
        self.validate(&events)?;
        for event in &mut events {
            // One that was read from a log is a new event now.
            event.set_stamp(None);
        }
        let mounts = self.mounts();
        let draft = match History::ask(&mounts, &events) {
            Some(keeps) => Some(self.history().prepare(&events, keeps).await?),
            None => None,
        };
        for mount in mounts {
            for run in events.split(|event| !event.is_for(mount.name())) {
                if !run.is_empty() {
                    mount.dialect().absorb(run).await?;
                }
            }
        }
        if let Some(draft) = draft {
            return self.history().append(draft.finish(events)).await;
        }
        self.broker().publish(&self.0.node, events).await?;
        Ok(Vec::new())
    }
}

impl Fanned {
    /// Waits for the subscribers that are too far behind.
    pub(crate) async fn settle(self) {
        for peer in self.congested {
            peer.outbox().room().await;
        }
        for mount in self.reached {
            let latency = self.started.elapsed();
            mount.counters().publish_latency.record(latency);
        }
        tokio::task::coop::consume_budget().await;
    }
}
