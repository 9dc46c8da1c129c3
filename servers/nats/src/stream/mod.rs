//! JetStream streams that every node writes to and follows. Tables and the record log are such.

mod cursor;
mod follower;
mod spec;
mod sweeper;

use std::time::Duration;

use bytes::Bytes;
use isogloss_core::Unavailable;
use tokio::sync::watch;

pub(crate) use cursor::Stored;
pub(crate) use follower::{Reader, follow};
pub(crate) use spec::{Label, Spec};
pub(crate) use sweeper::Sweeper;

use crate::link::{Link, NodeId};

/// How many messages of one write are sent before their acknowledgements are awaited.
const IN_FLIGHT: usize = 256;

const RETRY: Duration = Duration::from_millis(500);

/// How long JetStream may fail before a stream's first opening does. An election takes seconds.
const OPEN_PATIENCE: Duration = Duration::from_secs(30);

/// A stream, and how far this node has followed it.
pub(crate) struct Journal {
    pub(crate) spec: Spec,
    progress: watch::Sender<Progress>,
}

enum Progress {
    /// Catching up, perhaps after a fault.
    Behind(Option<String>),
    /// Following on this link, with all applied up to this position.
    Live(NodeId, u64),
}

impl Journal {
    pub(crate) fn new(spec: Spec) -> Self {
        let progress = watch::Sender::new(Progress::Behind(None));
        Self { spec, progress }
    }

    pub(crate) fn name(&self) -> &str {
        &self.spec.name
    }

    /// Gives the position, unless the node has yet to catch up on `link`.
    fn position(&self, link: &Link) -> Result<u64, Unavailable> {
        match &*self.progress.borrow() {
            Progress::Live(on, position) if *on == link.id => Ok(*position),
            Progress::Behind(Some(cause)) => Err(self.unavailable(cause)),
            _ => Err(self.unavailable("catching up")),
        }
    }

    pub(crate) fn check(&self, link: &Link) -> Result<(), Unavailable> {
        link.check()?;
        self.position(link).map(drop)
    }

    /// Stores messages in order, each under the last token of its subject. Gives their positions.
    pub(crate) async fn store(
        &self,
        link: &Link,
        messages: &[(impl AsRef<str> + Sync, Bytes)],
    ) -> Result<Vec<u64>, Unavailable> {
        let store = async {
            let mut positions = Vec::with_capacity(messages.len());
            for window in messages.chunks(IN_FLIGHT) {
                let mut acknowledgements = Vec::with_capacity(window.len());
                for (token, payload) in window {
                    let subject = format!("{}{}", self.spec.subjects, token.as_ref());
                    acknowledgements.push(link.jetstream.publish(subject, payload.clone()).await?);
                }
                for acknowledgement in acknowledgements {
                    positions.push(acknowledgement.await?.sequence);
                }
            }
            Ok(positions)
        };
        let stored: Result<_, async_nats::jetstream::context::PublishError> =
            link.guard(store).await?;
        stored.map_err(|error| self.unavailable(error))
    }

    /// Waits until this node has applied `position`, and the others have too or have had their time.
    pub(crate) async fn applied(&self, link: &Link, position: u64) -> Result<(), Unavailable> {
        let elsewhere = link.guard(link.reach_all(self.name(), position));
        tokio::try_join!(self.applied_here(link, position), elsewhere).map(drop)
    }

    pub(crate) async fn applied_here(&self, link: &Link, position: u64) -> Result<(), Unavailable> {
        let mut progress = self.progress.subscribe();
        while self.position(link)? < position {
            link.require(progress.changed()).await?;
        }
        Ok(())
    }

    fn unavailable(&self, cause: impl std::fmt::Display) -> Unavailable {
        Unavailable::new(format!("JetStream stream {}: {cause}", self.name()))
    }
}
