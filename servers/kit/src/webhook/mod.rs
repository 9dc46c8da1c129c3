//! Telling a backend of things that have happened, without ever waiting for it.

mod connections;
mod queue;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow};
use http::{StatusCode, Uri};
use isogloss_core::http::{Body, HeaderMap, header};
use isogloss_core::{BoxError, Json, Throttle};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

pub(crate) use connections::{WebhookSettings, observe};
use queue::Queue;

use crate::client::{self, Client, Trust};
use crate::{Error, Setup};

const ANSWER: Duration = Duration::from_secs(10);

/// The pauses between attempts double from the first to the longest, until it is time to give up.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const PERSISTENCE: Duration = Duration::from_secs(300);

/// How long a drain waits for what is queued.
const LAST_CALL: Duration = Duration::from_secs(5);

/// Makes a request's headers and its JSON body of a batch of events.
type Seal = dyn Fn(&[Json]) -> Result<(HeaderMap, Vec<u8>), BoxError> + Send + Sync;

/// A queue of events for one URL, from [`Setup::webhook`]. Clones share it.
#[derive(Clone)]
pub struct Webhook(Arc<Queue>);

/// All of a gateway's webhooks.
#[derive(Clone, Default)]
pub(crate) struct Webhooks {
    queues: Arc<Mutex<Vec<Arc<Queue>>>>,
    figures: Arc<Figures>,
}

#[derive(Default)]
struct Figures {
    delivered: AtomicU64,
    failures: AtomicU64,
    dropped: AtomicU64,
}

struct Courier {
    /// The setting, since the URL may hold a secret.
    key: String,
    url: Uri,
    client: Client,
    seal: Box<Seal>,
    figures: Arc<Figures>,
    complaints: Throttle<()>,
}

impl Setup<'_> {
    /// Posts events to `url`, which is the value of the setting `key`. `seal` makes the headers and
    /// the JSON body of a request, anew for each attempt.
    ///
    /// One request is open at a time, with up to 100 events in their order. Until it gets a status
    /// of 2xx it is repeated, for up to five minutes. Up to 32 MiB of events wait meanwhile; what is
    /// dropped is counted.
    pub fn webhook(
        &mut self,
        key: &str,
        url: &str,
        seal: impl Fn(&[Json]) -> Result<(HeaderMap, Vec<u8>), BoxError> + Send + Sync + 'static,
    ) -> Result<Webhook, Error> {
        self.webhook_trusting(key, url, None, Box::new(seal))
    }

    fn webhook_trusting(
        &mut self,
        key: &str,
        url: &str,
        ca: Option<&Path>,
        seal: Box<Seal>,
    ) -> Result<Webhook, Error> {
        let has_plain_host =
            |url: &Uri| url.authority().is_some_and(|it| !it.as_str().contains('@'));
        let url = url.parse().ok().filter(has_plain_host).unwrap_or_default();
        let trust = match url.scheme_str() {
            Some("http") => Trust::Nothing,
            Some("https") => ca.map_or(Trust::System, Trust::Authorities),
            _ => {
                let problem = "expected an http:// or https:// URL with no password";
                return Err(self.config().error(key, problem));
            }
        };
        let courier = Courier {
            key: key.into(),
            url,
            client: client::new(trust, None).map_err(|it| self.config().error(key, it))?,
            seal,
            figures: Arc::clone(&self.webhooks.figures),
            complaints: Throttle::new(1, Duration::from_secs(10)),
        };
        let queue = Arc::new(Queue::new(Arc::clone(&courier.figures)));
        self.webhooks.queues.lock().push(Arc::clone(&queue));
        if !self.is_trial() {
            tokio::spawn(courier.run(Arc::clone(&queue)));
        }
        Ok(Webhook(queue))
    }
}

impl Webhook {
    /// Queues an event, or drops it if the queue is full. This never waits.
    pub fn send(&self, event: Json) {
        self.0.push(event);
    }
}

impl fmt::Debug for Webhook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Webhook").finish_non_exhaustive()
    }
}

impl Webhooks {
    /// Gives the backends their last chance.
    pub(crate) async fn drain(&self) {
        let queues = self.queues.lock().clone();
        let emptied = async {
            for queue in &queues {
                queue.emptied().await;
            }
        };
        if timeout(LAST_CALL, emptied).await.is_err() {
            let events: usize = queues.iter().map(|queue| queue.len()).sum();
            tracing::warn!(events, "gave up waiting for webhooks");
        }
    }

    /// Each metric's name, help and value, if there is any webhook.
    pub(crate) fn metrics(&self) -> Vec<(&'static str, &'static str, u64)> {
        let queues = self.queues.lock();
        if queues.is_empty() {
            return Vec::new();
        }
        let queued = queues.iter().map(|queue| queue.len() as u64).sum();
        let Figures {
            delivered,
            failures,
            dropped,
        } = &*self.figures;
        vec![
            ("webhook_queued", "Events that wait for a backend.", queued),
            (
                "webhook_delivered_total",
                "Events that a backend has taken.",
                delivered.load(Relaxed),
            ),
            (
                "webhook_failures_total",
                "Requests that a backend did not take.",
                failures.load(Relaxed),
            ),
            (
                "webhook_dropped_total",
                "Events that were given up, or met a full queue.",
                dropped.load(Relaxed),
            ),
        ]
    }
}

impl Courier {
    async fn run(self, queue: Arc<Queue>) {
        loop {
            let batch = queue.next_batch().await;
            let outcome = match self.deliver(&batch).await {
                true => &self.figures.delivered,
                false => &self.figures.dropped,
            };
            outcome.fetch_add(batch.len() as u64, Relaxed);
            queue.finish(&batch);
        }
    }

    async fn deliver(&self, batch: &[Json]) -> bool {
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let (status, cause) = match self.post(batch).await {
                Ok(status) if status.is_success() => return true,
                Ok(status) => (Some(status), anyhow!("the backend answered {status}")),
                Err(cause) => (None, cause),
            };
            self.figures.failures.fetch_add(1, Relaxed);
            if self.complaints.take(()).is_ok() {
                tracing::warn!("the webhook of `{}` failed: {cause:#}", self.key);
            }
            // A client may have chosen its size, and must not hold up the others' events.
            let is_too_large = status == Some(StatusCode::PAYLOAD_TOO_LARGE)
                && batch
                    .iter()
                    .any(|it| it.as_str().len() > queue::BATCH_BYTES);
            if is_too_large || started.elapsed() + pause > PERSISTENCE {
                return false;
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn post(&self, batch: &[Json]) -> Result<StatusCode> {
        let (headers, body) = (self.seal)(batch).map_err(anyhow::Error::from_boxed)?;
        let mut request = http::Request::post(&self.url)
            .header(header::CONTENT_TYPE, "application/json")
            .header(header::USER_AGENT, client::USER_AGENT)
            .body(Body::from(body))?;
        request.headers_mut().extend(headers);
        let exchange = async {
            let response = self.client.request(request).await?;
            let status = response.status();
            // Read so that the connection serves again.
            drop(Body::new(response.into_body()).read(64 << 10).await);
            Ok(status)
        };
        timeout(ANSWER, exchange).await?
    }
}
