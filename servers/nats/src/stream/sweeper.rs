//! Removes messages that are needed only until every live node has seen them.

use std::collections::HashMap;
use std::time::Duration;

use async_nats::jetstream::stream::Stream;
use isogloss_core::BoxError;
use tokio::time::Instant;

use super::Stored;

/// A message is kept for one to two times this. A node gives up when it is half as far behind.
pub(super) const KEPT: Duration = Duration::from_secs(60);

/// Two generations of subjects, each with the last position to remove.
pub(crate) struct Sweeper {
    young: HashMap<String, u64>,
    old: HashMap<String, u64>,
    due: Instant,
}

impl Sweeper {
    pub(super) fn new() -> Self {
        Self {
            young: HashMap::new(),
            old: HashMap::new(),
            due: Instant::now() + KEPT,
        }
    }

    /// Marks a message, and those before it on its subject.
    pub(crate) fn mark(&mut self, message: &Stored) {
        self.young
            .insert(message.subject.to_string(), message.position);
    }

    /// What is missed here is marked again by the next node that reads the stream from its start.
    pub(super) fn sweep_if_due(&mut self, stream: &Stream) {
        if Instant::now() < self.due {
            return;
        }
        self.due = Instant::now() + KEPT;
        let ripe = std::mem::replace(&mut self.old, std::mem::take(&mut self.young));
        let stream = stream.clone();
        tokio::spawn(async move {
            for (subject, last) in ripe {
                let purge = stream.purge().filter(subject).sequence(last + 1);
                if let Err(error) = purge.await {
                    return tracing::warn!(%error, "cannot remove spent messages from JetStream");
                }
            }
        });
    }
}

/// Removes the messages before `position`.
pub(crate) async fn remove_before(stream: &Stream, position: u64) -> Result<(), BoxError> {
    // Asked for those before the first, older servers remove them all.
    if position > 1 {
        stream.purge().sequence(position).await?;
    }
    Ok(())
}
