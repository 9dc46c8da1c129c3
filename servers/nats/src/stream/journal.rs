//! How far this node has followed a stream, and what that means for its health.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::Unavailable;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until, timeout};

use super::writer::Writer;
use super::{MAX_LAG, Spec};
use crate::link::{Link, NodeId};

pub(crate) struct Journal {
    pub(crate) spec: Spec,
    pub(super) progress: watch::Sender<Progress>,
    pub(super) writer: Writer,
    /// Brings the next survey forward.
    pub(super) hurry: Notify,
    /// The name of the consumer that was last asked for.
    pub(super) consumer: Mutex<Option<String>>,
}

pub(super) struct Progress {
    pub(super) state: State,
    /// All up to here is applied.
    pub(super) position: u64,
    /// Another node was told that this one serves no client before it is here.
    pub(super) expected: u64,
    /// All that was acknowledged before this moment is applied.
    pub(super) fresh: Instant,
}

#[derive(PartialEq)]
pub(super) enum State {
    /// Catching up for the first time, so nothing relies on it yet.
    Opening,
    /// Catching up after a fault.
    Behind(String),
    /// Stopped by a [`Confined`](super::follower::Confined) error.
    Confined(String),
    /// Following on this link.
    Live(NodeId),
}

impl Journal {
    pub(crate) fn new(spec: Spec) -> Self {
        let progress = watch::Sender::new(Progress {
            state: State::Opening,
            position: 0,
            expected: 0,
            fresh: Instant::now(),
        });
        Self {
            spec,
            progress,
            writer: Writer::new(),
            hurry: Notify::new(),
            consumer: Mutex::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.spec.name
    }

    /// Gives the position, unless the node has yet to catch up on `link`.
    pub(crate) fn position(&self, link: &Link) -> Result<u64, Unavailable> {
        let progress = self.progress.borrow();
        match &progress.state {
            State::Live(on) if *on == link.id => Ok(progress.position),
            State::Behind(cause) | State::Confined(cause) => Err(self.unavailable(cause)),
            _ => Err(self.unavailable("catching up")),
        }
    }

    /// Whether a write can be expected to be stored and applied.
    pub(crate) fn check(&self, link: &Link) -> Result<(), Unavailable> {
        link.check()?;
        self.position(link)?;
        self.check_unstuck()
    }

    /// Whether this stream lets the node be ready.
    pub(crate) fn health(&self, link: &Link) -> Result<(), Unavailable> {
        let (fresh, lease) = match &*self.progress.borrow() {
            Progress {
                state: State::Opening | State::Confined(_),
                ..
            } => return Ok(()),
            progress => (progress.fresh, self.spec.lease()),
        };
        self.check(link)?;
        match fresh.elapsed() < lease {
            true => Ok(()),
            false => Err(self.unavailable(format_args!("not confirmed for {lease:?}"))),
        }
    }

    /// Calls `act` each time that the node comes to be `grace` out of date.
    pub(crate) async fn on_lapse(self: Arc<Self>, grace: Duration, act: impl Fn()) {
        let mut progress = self.progress.subscribe();
        loop {
            let fresh = progress.borrow().fresh;
            sleep_until(fresh + grace).await;
            if progress.borrow().fresh == fresh {
                act();
                let renewed = progress.wait_for(|it| it.fresh != fresh).await;
                renewed.expect("the journal holds the sender");
            }
        }
    }

    /// Waits until this node has applied `position`, and the others have too or have had their time.
    pub(crate) async fn applied(&self, link: &Link, position: u64) -> Result<(), Unavailable> {
        let name = self.name();
        let elsewhere = link.guard(async {
            match self.spec.is_vital {
                true => link.reach_or_outlast_all(name, position).await,
                false => link.reach_all(name, position).await,
            }
        });
        tokio::try_join!(self.applied_here(link, position), elsewhere)?;
        // A link that has failed cuts the wait for the others short.
        link.check()
    }

    pub(crate) async fn applied_here(&self, link: &Link, position: u64) -> Result<(), Unavailable> {
        self.follow_until(link, |it| it.position >= position).await
    }

    /// Waits until this node has applied all that was acknowledged before the call.
    pub(crate) async fn catch_up(&self, link: &Link) -> Result<(), Unavailable> {
        let called = Instant::now();
        self.hurry.notify_one();
        self.follow_until(link, |it| it.fresh >= called).await
    }

    async fn follow_until(
        &self,
        link: &Link,
        is_there: impl Fn(&Progress) -> bool,
    ) -> Result<(), Unavailable> {
        let mut progress = self.progress.subscribe();
        let applied = timeout(MAX_LAG, async {
            while !self
                .position(link)
                .map(|_| is_there(&self.progress.borrow()))?
            {
                link.require(progress.changed()).await?;
            }
            Ok(())
        });
        let late = |_| self.unavailable(format_args!("this node is more than {MAX_LAG:?} behind"));
        applied.await.map_err(late)?
    }

    /// Waits until the node is no longer at `position`.
    pub(crate) async fn moved(&self, position: u64) {
        let mut progress = self.progress.subscribe();
        let moved = progress.wait_for(|it| it.position != position).await;
        moved.expect("the journal holds the sender");
    }

    /// Keeps a node that is catching up from counting as done before it is at `position`.
    pub(crate) fn expect(&self, position: u64) {
        self.progress.send_if_modified(|progress| {
            progress.expected = progress.expected.max(position);
            false
        });
    }

    /// Accounts limit the number of consumers. One that is missed here expires a little later.
    pub(crate) async fn delete_consumer(&self, link: &Link, patience: Duration) {
        let Some(name) = self.consumer.lock().take() else {
            return;
        };
        let deleted = link
            .jetstream
            .delete_consumer_from_stream(name, self.name());
        let _ = timeout(patience, deleted).await;
    }

    pub(super) fn unavailable(&self, cause: impl Display) -> Unavailable {
        Unavailable::new(format!("JetStream stream {}: {cause}", self.name()))
    }
}
