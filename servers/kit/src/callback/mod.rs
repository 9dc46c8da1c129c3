//! Calls to the backend: signed, limited in time, and bounded in number.

mod auth;
mod cache;
pub(crate) mod signature;
mod subscribe;
mod turns;

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use http::Uri;
use isogloss_core::http::{Body, Request, Response, StatusCode, header};
use isogloss_core::transport::while_wanted;
use isogloss_core::{Authenticator, Authorizer, Bytes, Secret};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use crate::client::{self, Client, Trust};
use crate::{Count, Error, Interval, Live, Parsed, Period, SecretSource, Setup, text};
use turns::{Length, Turn, Turns};

const MAX_ANSWER_BYTES: usize = 1 << 20;

/// A file is given time to be sent at this many bytes a second, beyond the time-out.
const SLOWEST_UPLOAD: u64 = 1 << 20;

/// An outage is logged this often, not once for each client.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

/// The `[callback]` table.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CallbackSettings {
    url: Parsed<Uri>,
    secret: Option<SecretSource>,
    #[serde(default)]
    previous_secrets: Vec<SecretSource>,
    ca: Option<PathBuf>,
    timeout: Option<Period>,
    concurrency: Option<Count>,
    queue_timeout: Option<Interval>,
    cache: Option<Interval>,
    grace: Option<Interval>,
}

/// The client of the backend. Clones share its bound on concurrency.
#[derive(Clone)]
pub struct Callback(Arc<Shared>);

struct Shared {
    client: Client,
    /// For a second attempt: the pool may hold more connections that the backend is closing.
    unpooled: Client,
    /// With no slash at its end.
    url: String,
    secrets: Live<Vec<Secret>>,
    turns: Turns,
    timeout: Duration,
    cache: Duration,
    grace: Duration,
    quiet_until: Mutex<Instant>,
    requests: AtomicU64,
    failures: AtomicU64,
}

#[derive(Clone, Copy, PartialEq)]
enum Attempts {
    One,
    /// For a request that changes nothing: another follows if its connection breaks unanswered.
    Two,
}

/// The backend's whole answer, of any status.
#[derive(Debug)]
pub struct Reply {
    status: StatusCode,
    body: Vec<u8>,
}

impl Reply {
    /// Reads the rest of a response. A body that breaks off, or passes 1 MiB, counts as empty.
    pub async fn read(mut response: Response) -> Self {
        let body = response.body_mut().read(MAX_ANSWER_BYTES).await;
        Self {
            status: response.status(),
            body: body.unwrap_or_default(),
        }
    }

    /// The status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The body, if it is JSON of that form.
    pub fn json<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(&text::decode(&self.body).ok()?).ok()
    }
}

impl Callback {
    pub(crate) fn new(settings: &CallbackSettings, setup: &mut Setup<'_>) -> Result<Self> {
        let (config, Parsed(url)) = (setup.config(), &settings.url);
        let is_plain =
            url.query().is_none() && url.authority().is_some_and(|it| !it.as_str().contains('@'));
        let ca = settings.ca.as_ref().map(|path| config.path(path));
        let trust = match url.scheme_str() {
            Some("http") if is_plain => Trust::Nothing,
            Some("https") if is_plain => ca.as_deref().map_or(Trust::System, Trust::Authorities),
            _ => bail!(config.error(
                "callback.url",
                "expected an http:// or https:// URL with no query or password"
            )),
        };
        let secrets = setup.live(|config| {
            let table = config.settings.callback.as_ref();
            let table = table.context("removing [callback] takes a restart")?;
            Ok(signature::secrets(
                config,
                "callback",
                &table.secret,
                &table.previous_secrets,
            )?)
        })?;
        let or_seconds =
            |set: Option<Interval>, default| set.unwrap_or(Interval::seconds(default)).0;
        let concurrency = settings.concurrency.map_or(64, |count| count.0);
        let timeout = settings
            .timeout
            .map_or(Duration::from_secs(5), Duration::from);
        let connector = client::connector(trust, None);
        let connector = connector.map_err(|problem| config.error("callback.ca", problem))?;
        Ok(Self(Arc::new(Shared {
            client: client::pooled(connector.clone()),
            unpooled: client::unpooled(connector),
            url: url.to_string().trim_end_matches('/').into(),
            secrets,
            turns: Turns::new(
                concurrency,
                timeout,
                or_seconds(settings.queue_timeout, 120),
            ),
            timeout,
            cache: or_seconds(settings.cache, 5),
            grace: or_seconds(settings.grace, 300),
            quiet_until: Mutex::new(Instant::now()),
            requests: AtomicU64::new(0),
            failures: AtomicU64::new(0),
        })))
    }

    /// Asks the backend about this dialect's credentials.
    pub(crate) fn authenticator(self, dialect: &'static str) -> Arc<dyn Authenticator> {
        Arc::new(auth::BackendAuthenticator::new(self, dialect))
    }

    /// Asks the backend about this dialect's subscriptions, at `<url>/subscribe`. Its verdicts are
    /// cached, and count towards the concurrency, as those on credentials do.
    pub fn authorizer(self, dialect: &'static str) -> impl Authorizer {
        subscribe::BackendAuthorizer::new(self, dialect)
    }

    /// Posts `body` as JSON to `<url>/<path>`. An error means that no answer came, and has been logged.
    pub async fn post(&self, path: &str, body: &(impl Serialize + Sync)) -> Result<Reply, Error> {
        let body = serde_json::to_vec(body).map_err(|error| self.complain(error))?;
        let turn = self.turn(Length::Short).await?;
        self.post_in_turn(turn, path, body, Attempts::One).await
    }

    /// Posts a request that changes nothing, and so may be sent twice. The response comes once its
    /// head has: the body is the caller's to stream, and no longer counts towards the concurrency.
    pub async fn fetch(
        &self,
        path: &str,
        content_type: &str,
        body: Bytes,
    ) -> Result<Response, Error> {
        let _turn = self.turn(Length::Short).await?;
        self.in_time(
            Duration::ZERO,
            self.exchange(path, content_type, body, Attempts::Two),
        )
        .await
    }

    /// Posts a file of any size once, and gives the response as [`fetch`](Self::fetch) does. The file
    /// is read twice: to sign it, and to send it.
    pub async fn send_file(
        &self,
        path: &str,
        content_type: &str,
        mut file: File,
    ) -> Result<Response, Error> {
        let _turn = self.turn(Length::Long).await?;
        let size = file.metadata().map_err(|error| self.complain(error))?.len();
        let send = async {
            let (callback, path, content_type) =
                (self.clone(), path.to_owned(), content_type.to_owned());
            let request = tokio::task::spawn_blocking(move || {
                let head = callback.signed_head(&path, &content_type, BufReader::new(&file))?;
                file.rewind()?;
                let body = Body::from_reader(tokio::fs::File::from_std(file));
                anyhow::Ok(head.header(header::CONTENT_LENGTH, size).body(body)?)
            });
            self.dispatch(&self.0.client, request.await??).await
        };
        self.in_time(Duration::from_secs(size / SLOWEST_UPLOAD), send)
            .await
    }

    pub(crate) fn requests(&self) -> u64 {
        self.0.requests.load(Relaxed)
    }

    pub(crate) fn failures(&self) -> u64 {
        self.0.failures.load(Relaxed)
    }

    /// Counts a failure, and logs its cause unless one was logged a moment ago.
    pub fn complain(&self, problem: impl Display) -> Error {
        self.0.failures.fetch_add(1, Relaxed);
        let mut quiet_until = self.0.quiet_until.lock();
        if *quiet_until <= Instant::now() {
            *quiet_until = Instant::now() + COMPLAINT_INTERVAL;
            tracing::warn!("a callback failed: {problem:#}");
        }
        Error::new(problem)
    }

    async fn turn(&self, length: Length) -> Result<Turn, Error> {
        let turn = self.0.turns.take(length).await;
        turn.map_err(|problem| self.complain(problem))
    }

    /// Asks for a verdict on a client, unless the client leaves before its turn. Gives the time of
    /// asking too.
    async fn ask(&self, path: &str, question: Vec<u8>) -> Result<(Reply, SystemTime), Error> {
        let turn = while_wanted(self.turn(Length::Short)).await?;
        let asked_at = SystemTime::now();
        let reply = self
            .post_in_turn(turn, path, question, Attempts::Two)
            .await?;
        Ok((reply, asked_at))
    }

    async fn post_in_turn(
        &self,
        turn: Turn,
        path: &str,
        json: Vec<u8>,
        attempts: Attempts,
    ) -> Result<Reply, Error> {
        let (callback, path) = (self.clone(), path.to_owned());
        // A task, so that the turn is held while the backend works, though the caller be cancelled.
        let call = tokio::spawn(async move {
            let _turn = turn;
            let whole = async {
                let mut response = callback
                    .exchange(&path, "application/json", json.into(), attempts)
                    .await?;
                let body = response.body_mut().read(MAX_ANSWER_BYTES).await?;
                Ok(Reply {
                    status: response.status(),
                    body,
                })
            };
            callback.in_time(Duration::ZERO, whole).await
        });
        call.await.map_err(Error::new)?
    }

    async fn in_time<T>(
        &self,
        extra: Duration,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T, Error> {
        let outcome = timeout(self.0.timeout.saturating_add(extra), call).await;
        let outcome = outcome.unwrap_or_else(|_| {
            self.0.turns.note_timeout();
            bail!("no answer came within callback.timeout")
        });
        outcome.map_err(|problem| self.complain(problem))
    }

    async fn exchange(
        &self,
        path: &str,
        content_type: &str,
        body: Bytes,
        attempts: Attempts,
    ) -> Result<Response> {
        let request = || {
            let head = self.signed_head(path, content_type, &body[..])?;
            anyhow::Ok(head.body(body.clone().into())?)
        };
        let has_broken = |error: &anyhow::Error| {
            let error = error.downcast_ref::<hyper_util::client::legacy::Error>();
            error.is_some_and(|error| !error.is_connect())
        };
        match self.dispatch(&self.0.client, request()?).await {
            Err(error) if attempts == Attempts::Two && has_broken(&error) => {
                self.dispatch(&self.0.unpooled, request()?).await
            }
            outcome => outcome,
        }
    }

    async fn dispatch(&self, client: &Client, request: Request) -> Result<Response> {
        self.0.requests.fetch_add(1, Relaxed);
        let outcome = client.request(request).await.map_err(anyhow::Error::from);
        // The time-out for connecting, or that of a proxy before the backend, may be the shorter.
        let timed_out = match &outcome {
            Ok(response) => response.status() == StatusCode::GATEWAY_TIMEOUT,
            Err(error) => (error
                .chain()
                .filter_map(|cause| cause.downcast_ref::<io::Error>()))
            .any(|cause| cause.kind() == io::ErrorKind::TimedOut),
        };
        match timed_out {
            true => self.0.turns.note_timeout(),
            false => self.0.turns.note_end(),
        }
        Ok(outcome?.map(Body::new))
    }

    fn signed_head(
        &self,
        path: &str,
        content_type: &str,
        body: impl BufRead,
    ) -> Result<http::request::Builder> {
        let head = http::Request::post(format!("{}/{path}", self.0.url))
            .header(header::CONTENT_TYPE, content_type)
            .header(header::USER_AGENT, client::USER_AGENT);
        let signed = signature::headers(&self.0.secrets.get(), path, body)?;
        Ok((signed.iter()).fold(head, |head, (name, value)| head.header(name, value)))
    }
}

impl fmt::Debug for Callback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Callback").field(&self.0.url).finish()
    }
}
