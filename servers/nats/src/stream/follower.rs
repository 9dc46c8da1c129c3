//! Reads a stream from where a node left off, and then as it grows.

use std::convert::Infallible;
use std::sync::Arc;

use async_nats::jetstream::stream::Stream;
use isogloss_core::storage::StorageError;
use isogloss_core::{BoxError, async_trait};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::cursor::Cursor;
use super::{Journal, Label, OPEN_PATIENCE, Progress, RETRY, Stored, Sweeper};
use crate::Nats;
use crate::link::Link;

/// What a stream's messages are for.
#[async_trait]
pub(crate) trait Reader: Send + 'static {
    /// Begins a reading, and gives the position after which it starts.
    async fn start(&mut self, stream: &Stream, label: &Label) -> Result<u64, BoxError>;

    /// Whether more of the same write follows `message`, and is best applied with it.
    fn has_more(message: &Stored) -> bool {
        let _ = message;
        false
    }

    /// Takes in the next messages, if any. A fault does not cancel the call.
    async fn apply(
        &mut self,
        stream: &Stream,
        messages: Vec<Stored>,
        sweeper: &mut Sweeper,
    ) -> Result<(), BoxError>;

    /// Called once in a reading, when all that was there has been applied.
    fn caught_up(&mut self) {}
}

/// Returns once `reader` has caught up. It is kept up to date until the task is dropped.
pub(crate) async fn follow(
    nats: &Nats,
    journal: &Arc<Journal>,
    reader: impl Reader,
) -> Result<JoinSet<()>, StorageError> {
    let (opened, outcome) = oneshot::channel();
    let follower = Follower {
        journal: Arc::clone(journal),
        reader,
        sweeper: Sweeper::new(),
        opened: Some(opened),
    };
    let mut task = JoinSet::new();
    task.spawn(follower.run(nats.clone()));
    outcome.await.map_err(StorageError::failed)??;
    Ok(task)
}

struct Follower<R> {
    journal: Arc<Journal>,
    reader: R,
    sweeper: Sweeper,
    opened: Option<oneshot::Sender<Result<(), StorageError>>>,
}

impl<R: Reader> Follower<R> {
    async fn run(mut self, nats: Nats) {
        let mut failing_since = None;
        loop {
            let link = nats.links.working().await;
            let Err(error) = self.read(&link).await;
            let cause = error.to_string();
            let behind = Progress::Behind(Some(cause.clone()));
            let before = self.journal.progress.send_replace(behind);
            let stream = self.journal.name();
            match before {
                // A link that fails closes the clients itself.
                _ if link.check().is_err() => {}
                Progress::Live(..) => {
                    tracing::error!(
                        stream,
                        cause,
                        "closing all clients, for lack of shared state"
                    );
                    nats.local.interrupt();
                }
                Progress::Behind(known) if known.as_ref() == Some(&cause) => {}
                Progress::Behind(_) => tracing::warn!(stream, cause, "cannot catch up yet"),
            }
            let since = failing_since.get_or_insert_with(Instant::now);
            if self.opened.is_some() && since.elapsed() > OPEN_PATIENCE {
                return self.report(Err(StorageError::failed(self.journal.unavailable(cause))));
            }
            drop(link);
            sleep(RETRY).await;
        }
    }

    async fn read(&mut self, link: &Link) -> Result<Infallible, BoxError> {
        let (stream, label) = self.journal.spec.open(link).await?;
        let after = self.reader.start(&stream, &label).await?;
        let mut cursor = Cursor::open(link, &stream, after).await?;
        let mut is_live = false;
        loop {
            if !is_live && cursor.has_caught_up() {
                is_live = true;
                self.reader.caught_up();
            }
            if is_live {
                cursor.keep_pace()?;
                self.advance(link, cursor.position());
                self.sweeper.sweep_if_due(&stream);
            }
            let messages = cursor.next(R::has_more).await?;
            self.reader
                .apply(&stream, messages, &mut self.sweeper)
                .await?;
        }
    }

    fn advance(&mut self, link: &Link, position: u64) {
        let live = Progress::Live(link.id, position);
        self.journal.progress.send_replace(live);
        if self.opened.is_some() {
            link.local.register(&self.journal);
            self.report(Ok(()));
        }
    }

    fn report(&mut self, outcome: Result<(), StorageError>) {
        if let Some(opened) = self.opened.take() {
            // With no one waiting, this task is about to be dropped.
            let _ = opened.send(outcome);
        }
    }
}
