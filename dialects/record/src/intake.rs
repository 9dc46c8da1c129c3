//! The way of a submission: validation on every core, then a commit that it shares with its
//! neighbours, then its answer. Submissions keep their order throughout.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use isogloss_core::{Peer, http::Client};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::ledger::{Ledger, cores};
use crate::record::Validator;
use crate::session::reply;
use crate::wire::{ServerMessage, SubmissionCode};
use crate::{LogEntry, PublicKey, Record, RecordLog, RecordPolicy, Timestamp};

/// The bytes of unanswered submissions, past which their senders are not read: for one connection,
/// and for all. This is what bounds the channels below.
const CONNECTION_WINDOW: u32 = 4 << 20;
const RELAY_WINDOW: usize = 16 << 20;

/// What a small submission counts as, since each costs a signature check.
const MIN_WEIGHT: u32 = 2 << 10;

/// How many submissions one thread validates in one go: a few milliseconds' worth.
const RUN: usize = 64;

/// A commit costs much the same for one record as for many. So while others are being validated it
/// waits for them, until it has this many or has waited this long. A lone record never waits.
const GROUP: usize = 1024;
const GROUP_WAIT: Duration = Duration::from_millis(25);

pub(crate) struct Intake {
    arrivals: UnboundedSender<Submission<Bytes>>,
    room: Arc<Semaphore>,
    validating: Arc<AtomicUsize>,
}

/// One connection's share of the intake.
pub(crate) struct Window(Arc<Semaphore>);

/// A record at some stage, or the code that it was rejected with.
struct Submission<T> {
    record: Result<T, SubmissionCode>,
    client: Client,
    answer: Answer,
}

/// Sent when dropped, so that a submission is answered even if a store or a policy panics.
struct Answer {
    peer: Peer,
    id_prefix: [u8; 32],
    code: SubmissionCode,
    _room: [OwnedSemaphorePermit; 2],
}

impl Intake {
    pub(crate) fn start(
        policy: Arc<dyn RecordPolicy>,
        ledger: Arc<Ledger>,
        log: Option<Arc<dyn RecordLog>>,
    ) -> Self {
        let (arrivals, arrived) = unbounded_channel();
        let (validations, validated) = unbounded_channel();
        let validating = Arc::<AtomicUsize>::default();
        tokio::spawn(validate_all(arrived, policy, validations));
        let committer = Committer {
            validated,
            validating: Arc::clone(&validating),
            ledger,
            log,
        };
        tokio::spawn(committer.run());
        Self {
            arrivals,
            room: Arc::new(Semaphore::new(RELAY_WINDOW)),
            validating,
        }
    }

    /// Waits for room and queues a record, or a rejection so that it is answered in its turn.
    /// Once queued, a record is committed even if its connection ends.
    pub(crate) async fn submit(
        &self,
        (peer, client, window): (&Peer, Client, &Window),
        id_prefix: [u8; 32],
        record: Result<Bytes, SubmissionCode>,
    ) {
        let weight = MIN_WEIGHT.max(record.as_ref().map_or(0, |bytes| bytes.len() as u32));
        let take = async |room: &Arc<Semaphore>| {
            let permit = Arc::clone(room).acquire_many_owned(weight).await;
            permit.expect("the semaphore is never closed")
        };
        let answer = Answer {
            _room: [take(&window.0).await, take(&self.room).await],
            peer: peer.clone(),
            id_prefix,
            code: SubmissionCode::INTERNAL_ERROR,
        };
        self.validating.fetch_add(1, Ordering::Relaxed);
        // This fails only while the runtime stops, and then the answer is the right one.
        let _ = self.arrivals.send(Submission {
            record,
            client,
            answer,
        });
    }
}

impl Window {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Semaphore::new(CONNECTION_WINDOW as usize)))
    }

    /// Waits until all the connection's submissions are answered.
    pub(crate) async fn settled(&self) {
        drop(self.0.acquire_many(CONNECTION_WINDOW).await);
    }
}

impl Answer {
    fn send(mut self, code: SubmissionCode) {
        self.code = code;
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        let (code, id_prefix) = (self.code, self.id_prefix);
        reply(
            &self.peer,
            ServerMessage::SubmissionResult { code, id_prefix },
        );
    }
}

/// A run of validated submissions, and its length, which outlives a panic that loses the run.
type Validated = (usize, Vec<Submission<Record>>);

async fn validate_all(
    mut arrived: UnboundedReceiver<Submission<Bytes>>,
    policy: Arc<dyn RecordPolicy>,
    validations: UnboundedSender<Validated>,
) {
    let mut runs = stream::poll_fn(|cx| arrived.poll_recv(cx))
        .ready_chunks(RUN)
        .map(|run| {
            let (len, policy) = (run.len(), Arc::clone(&policy));
            let done = tokio::task::spawn_blocking(move || validate(run, &*policy));
            async move { (len, done.await.unwrap_or_default()) }
        })
        // One more than there are cores, so that none waits for this task to hand out work.
        .buffered(cores() + 1);
    while let Some(run) = runs.next().await
        && validations.send(run).is_ok()
    {}
}

fn validate(run: Vec<Submission<Bytes>>, policy: &dyn RecordPolicy) -> Vec<Submission<Record>> {
    let mut validator = Validator::default();
    let mut check = |client: &Client, bytes| {
        let record = validator.validate(bytes).map_err(|cause| {
            tracing::debug!(address = %client.address(), %cause, "an invalid record was submitted");
            SubmissionCode::REJECTED_INVALID
        })?;
        policy.submission(client, &record)?;
        Ok(record)
    };
    run.into_iter()
        .map(
            |Submission {
                 record,
                 client,
                 answer,
             }| Submission {
                record: record.and_then(|bytes| check(&client, bytes)),
                client,
                answer,
            },
        )
        .collect()
}

struct Committer {
    validated: UnboundedReceiver<Validated>,
    /// How many submissions are queued and have yet to come out of `validated`.
    validating: Arc<AtomicUsize>,
    ledger: Arc<Ledger>,
    log: Option<Arc<dyn RecordLog>>,
}

impl Committer {
    async fn run(mut self) {
        let mut was_failing = false;
        while let Some(group) = self.gather().await {
            let received = Timestamp::now();
            let entry = |submission: &Submission<Record>| {
                let submitter = submission.client.public_key().map(PublicKey::from_bytes);
                Some(LogEntry::new(
                    submission.record.clone().ok()?,
                    received,
                    submitter,
                ))
            };
            let entries: Vec<_> = group.iter().filter_map(entry).collect();
            let outcome = match &self.log {
                _ if entries.is_empty() => Ok(Vec::new()),
                Some(log) => log.append(entries).await,
                None => self.ledger.apply(entries, None).await,
            };
            if let (Err(error), false) = (&outcome, was_failing) {
                tracing::error!(%error, "records cannot be stored: answering INTERNAL_ERROR");
            }
            was_failing = outcome.is_err();

            let mut codes = outcome.into_iter().flatten();
            for Submission { record, answer, .. } in group {
                let code = record.err().or_else(|| codes.next());
                answer.send(code.unwrap_or(SubmissionCode::INTERNAL_ERROR));
            }
        }
    }

    async fn gather(&mut self) -> Option<Vec<Submission<Record>>> {
        let mut group = Vec::new();
        let mut next = Some(self.validated.recv().await?);
        let deadline = Instant::now() + GROUP_WAIT;
        while let Some((len, run)) = next {
            group.extend(run);
            let more_will_come = self.validating.fetch_sub(len, Ordering::Relaxed) > len;
            next = match more_will_come && group.len() < GROUP {
                true => timeout_at(deadline, self.validated.recv())
                    .await
                    .unwrap_or_default(),
                false => self.validated.try_recv().ok(),
            };
        }
        Some(group)
    }
}
