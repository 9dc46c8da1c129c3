//! Reads a stream from where a node left off, and then as it grows.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::stream::Stream;
use futures_util::StreamExt;
use futures_util::stream::repeat;
use isogloss_core::storage::StorageError;
use isogloss_core::{BoxError, async_trait};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::cursor::Cursor;
use super::journal::State;
use super::survey::Survey;
use super::{Journal, Label, MAX_LAG, OPEN_PATIENCE, RETRY, Stored, Sweeper, found};
use crate::Nats;
use crate::link::{Link, NodeId, SILENCE};

/// How long a consumer may have nothing for us while the leader has, before another is tried.
const STRAGGLING: Duration = Duration::from_secs(2);

/// How long the creation of a consumer is waited for at first. One that was given to a dead server
/// never answers. Each failure adds [`RETRY`], for the sake of a broker that is only slow.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);

const MAX_SURVEYS: usize = 64;

/// What a stream's messages are for.
#[async_trait]
pub(crate) trait Reader: Send + 'static {
    /// Begins a reading, and gives the position after which it starts. After a short fault of the
    /// broker, the last reading goes on instead.
    async fn start(&mut self, stream: &Stream, label: &Label) -> Result<u64, BoxError>;

    /// Whether more of the same write follows `message`, and is best applied with it.
    fn has_more(message: &Stored) -> bool {
        let _ = message;
        false
    }

    /// Takes in the next messages. A fault does not cancel the call.
    async fn apply(
        &mut self,
        stream: &Stream,
        messages: Vec<Stored>,
        sweeper: &mut Sweeper,
    ) -> Result<(), BoxError>;

    /// Called when all that was there has been applied.
    fn caught_up(&mut self) {}
}

/// A reader's error that concerns its own dialect alone. The reading is tried again, and the node
/// stays ready for the other dialects meanwhile.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
#[cfg_attr(not(feature = "record"), allow(dead_code))]
pub(crate) struct Confined(pub(crate) BoxError);

/// Returns once `reader` has caught up. It is kept up to date until the task is dropped.
pub(crate) async fn follow(
    nats: &Nats,
    journal: &Arc<Journal>,
    reader: impl Reader,
) -> Result<JoinSet<()>, StorageError> {
    let (opened, outcome) = oneshot::channel();
    let follower = Follower {
        nats: nats.clone(),
        journal: Arc::clone(journal),
        reader,
        sweeper: Sweeper::new(),
        opened: Some(opened),
        stream_id: None,
        bookmark: None,
        patience: FIRST_PATIENCE,
    };
    nats.local.register(journal);
    let mut task = JoinSet::new();
    task.spawn(follower.run());
    outcome.await.map_err(StorageError::failed)??;
    Ok(task)
}

struct Follower<R> {
    nats: Nats,
    journal: Arc<Journal>,
    reader: R,
    sweeper: Sweeper,
    opened: Option<oneshot::Sender<Result<(), StorageError>>>,
    stream_id: Option<String>,
    /// Where a reading on this link can go on from.
    bookmark: Option<(NodeId, u64)>,
    patience: Duration,
}

impl<R: Reader> Follower<R> {
    async fn run(mut self) {
        let mut failing_since = None;
        loop {
            let link = self.nats.links.working().await;
            let Err(error) = self.read(&link).await;
            let was_live = self.journal.position(&link).is_ok();
            let (cause, is_confined) = (error.to_string(), error.is::<Confined>());
            let since = failing_since.get_or_insert_with(Instant::now);
            let state = match is_confined {
                true => State::Confined(cause.clone()),
                false if self.opened.is_none() => State::Behind(cause.clone()),
                false if since.elapsed() < OPEN_PATIENCE => State::Opening,
                false => {
                    let cause = self.journal.unavailable(cause);
                    return self.report(Err(StorageError::failed(cause)));
                }
            };
            // A link that fails says so itself.
            if link.check().is_ok() && self.journal.progress.borrow().state != state {
                tracing::warn!(
                    stream = self.journal.name(),
                    cause,
                    "cannot follow a stream"
                );
            }
            self.journal.progress.send_modify(|it| it.state = state);
            drop(link);
            if is_confined {
                self.report(Ok(()));
                sleep(4 * RETRY).await;
            } else if !was_live {
                sleep(RETRY).await;
            }
        }
    }

    async fn read(&mut self, link: &Link) -> Result<Infallible, BoxError> {
        let journal = Arc::clone(&self.journal);
        // The survey that comes next covers what was expected so far.
        journal.progress.send_modify(|it| it.expected = 0);
        let asked = Instant::now();
        let (stream, label) = journal.spec.open(link).await?;
        journal.writer.note(&stream.cached_info().config);
        let first = Survey::new(asked, stream.cached_info())?;
        let after = self.begin(link, &stream, &label).await?;

        let patience = self.patience;
        self.patience = SILENCE.min(patience + RETRY);
        let mut cursor = Cursor::open(link, &journal, &stream, after, patience).await?;
        self.patience = FIRST_PATIENCE;

        let mut surveys = pin!(repeat(()).then(|()| Survey::next(&journal, link, &stream)));
        let mut goals = VecDeque::from([first]);
        let (mut fresh, mut is_live, mut may_ask) = (None, false, true);
        loop {
            if cursor.is_drained() && std::mem::take(&mut may_ask) {
                self.skip_removed(link, &stream, &mut cursor, &goals)
                    .await?;
            }
            // A key that was written again is missing until its new place is reached.
            if cursor.is_drained() || !journal.spec.is_vital && (is_live || cursor.is_near_end()) {
                while let Some(goal) = goals.front().filter(|it| it.head <= cursor.position()) {
                    fresh = Some(goal.asked);
                    goals.pop_front();
                }
                if let Some(fresh) = fresh {
                    is_live = self.advance(link, cursor.position(), fresh, is_live);
                }
            }
            if is_live {
                if fresh.is_some_and(|fresh| fresh.elapsed() > MAX_LAG) {
                    return Err(format!("this node is more than {MAX_LAG:?} behind").into());
                }
                self.sweeper.sweep_if_due(&stream);
            }
            tokio::select! {
                Some(survey) = surveys.next() => {
                    may_ask = !goals.is_empty();
                    goals.truncate(MAX_SURVEYS - 1);
                    goals.push_back(survey?);
                }
                messages = cursor.next(R::has_more) => {
                    let messages = messages?;
                    if !messages.is_empty() {
                        let bookmark = self.bookmark.take();
                        self.reader.apply(&stream, messages, &mut self.sweeper).await?;
                        self.bookmark = bookmark.map(|_| (link.id, cursor.position()));
                    }
                }
            }
        }
    }

    /// Gives the position after which to read.
    async fn begin(
        &mut self,
        link: &Link,
        stream: &Stream,
        label: &Label,
    ) -> Result<u64, BoxError> {
        let earlier = self.stream_id.replace(label.id.clone());
        if earlier.is_some_and(|id| id != label.id) {
            self.bookmark = None;
            if self.journal.spec.is_vital {
                self.nats.local.interrupt();
            }
        }
        let is_recent = self.journal.progress.borrow().fresh.elapsed() < MAX_LAG;
        let head = stream.cached_info().state.last_sequence;
        match self.bookmark {
            Some((on, position)) if on == link.id && is_recent && position <= head => Ok(position),
            _ => {
                self.bookmark = None;
                self.reader.start(stream, label).await
            }
        }
    }

    /// A consumer that is done short of the stream's end may lack only messages that were removed.
    async fn skip_removed(
        &mut self,
        link: &Link,
        stream: &Stream,
        cursor: &mut Cursor<'_>,
        goals: &VecDeque<Survey>,
    ) -> Result<(), BoxError> {
        let position = cursor.position();
        let (Some(oldest), Some(newest)) = (goals.front(), goals.back()) else {
            return Ok(());
        };
        if oldest.head <= position {
            return Ok(());
        }
        let all = self.journal.spec.subject("*");
        let next = link.insist(|| stream.get_first_raw_message_by_subject(&all, position + 1));
        if found(next.await?)?.is_none() {
            cursor.skip_to(newest.head);
        } else if oldest.asked.elapsed().min(cursor.idle_for()) > STRAGGLING {
            return Err("the server that it is read from is behind".into());
        }
        Ok(())
    }

    /// Tells whether the reading is live.
    fn advance(&mut self, link: &Link, position: u64, fresh: Instant, was_live: bool) -> bool {
        let journal = Arc::clone(&self.journal);
        let expected = journal.progress.borrow().expected;
        let lease = journal.spec.lease();
        if !was_live {
            if position < expected || fresh.elapsed() > lease {
                return false;
            }
            self.reader.caught_up();
        }
        let is_live = journal.progress.send_if_modified(|progress| {
            let is_live = was_live || position >= progress.expected;
            if is_live {
                progress.state = State::Live(link.id);
                (progress.position, progress.fresh) = (position, fresh);
            }
            is_live
        });
        if is_live {
            self.bookmark = Some((link.id, position));
            self.report(Ok(()));
        }
        is_live
    }

    fn report(&mut self, outcome: Result<(), StorageError>) {
        if let Some(opened) = self.opened.take() {
            // With no one waiting, this task is about to be dropped.
            let _ = opened.send(outcome);
        }
    }
}

impl<R> Drop for Follower<R> {
    fn drop(&mut self) {
        let (journal, link) = (Arc::clone(&self.journal), self.nats.links.current());
        journal.progress.send_modify(|it| it.state = State::Opening);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { journal.delete_consumer(&link, FIRST_PATIENCE).await });
        }
    }
}
