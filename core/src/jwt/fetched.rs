//! Keeping an identity provider's keys fresh.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::public::is_asymmetric;
use super::{Compact, PublicKeys};
use crate::{BoxError, Cause, Denial, Throttle};

const REFRESH_INTERVAL: Duration = Duration::from_secs(300);
const RETRY_INTERVAL: Duration = Duration::from_secs(30);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

/// Tokens may cause this many fetches at once, and then one in each interval.
const DEMANDS: (u32, Duration) = (2, Duration::from_secs(5));

/// Where a [fetched](super::Keyring::fetched) keyring gets its keys, such as a JWKS's URL.
#[async_trait]
pub trait KeySource: Send + Sync + 'static {
    /// The keys in force. The call is cancelled after 5 s, and its error is logged.
    async fn fetch(&self) -> Result<PublicKeys, BoxError>;
}

/// One task does all the fetching, so that a client who leaves cancels none of it.
#[derive(Clone)]
pub(super) struct Fetched(Arc<Shared>);

struct Shared {
    state: watch::Sender<State>,
    demands: Throttle<()>,
    /// Here until the task has it.
    source: Mutex<Option<Box<dyn KeySource>>>,
    /// Ends with the keyring.
    task: Mutex<JoinSet<()>>,
}

#[derive(Default)]
struct State {
    keys: Option<PublicKeys>,
    /// Why the last fetch failed, if it did.
    failure: Option<String>,
    is_fetching: bool,
    /// How many fetches have ended.
    round: u64,
}

impl Fetched {
    pub(super) fn new(source: Box<dyn KeySource>) -> Self {
        Self(Arc::new(Shared {
            state: watch::Sender::default(),
            demands: Throttle::new(DEMANDS.0, DEMANDS.1),
            source: Mutex::new(Some(source)),
            task: Mutex::default(),
        }))
    }

    pub(super) fn start(&self) {
        if let Some(source) = self.0.source.lock().take() {
            self.0.state.send_modify(|state| state.is_fetching = true);
            (self.0.task.lock()).spawn(keep_fresh(source, self.0.state.clone()));
        }
    }

    pub(super) fn verify(&self, token: &Compact<'_>) -> Result<(), Denial> {
        let (keys, failure) = {
            let state = self.0.state.borrow();
            (state.keys.clone(), state.failure.clone())
        };
        match (keys.map(|keys| keys.verify(token)), failure) {
            (None, _) if !is_asymmetric(token) => {
                Err(token.wrong_algorithm(["a provider's signatures"].into_iter()))
            }
            (Some(verdict), None) => verdict,
            (Some(verdict), _) if !may_need_a_new_key(token, &verdict) => verdict,
            (_, failure) => {
                let failure = failure.as_deref().unwrap_or("no fetch has ended yet");
                let detail = format!("its key cannot be fetched: {failure}");
                Err(Denial::new(Cause::Unavailable, detail))
            }
        }
    }

    pub(super) async fn verify_or_fetch(&self, token: &Compact<'_>) -> Result<(), Denial> {
        let round = self.0.state.borrow().round;
        let verdict = self.verify(token);
        if !may_need_a_new_key(token, &verdict) {
            return verdict;
        }
        self.start();
        let mut has_news = false;
        self.0.state.send_if_modified(|state| {
            has_news = state.is_fetching || state.round != round;
            let demands = !has_news && self.0.demands.take(()).is_ok();
            state.is_fetching |= demands;
            has_news |= demands;
            demands
        });
        if !has_news {
            return verdict;
        }
        let mut state = self.0.state.subscribe();
        drop(state.wait_for(|state| state.round != round).await);
        self.verify(token)
    }
}

fn may_need_a_new_key(token: &Compact<'_>, verdict: &Result<(), Denial>) -> bool {
    match verdict.as_ref().map_err(Denial::cause) {
        Ok(()) => false,
        Err(Cause::UnknownKey | Cause::Unavailable) => true,
        Err(_) => token.key_id().is_none() && is_asymmetric(token),
    }
}

async fn keep_fresh(source: Box<dyn KeySource>, state: watch::Sender<State>) {
    let mut demands = state.subscribe();
    loop {
        let fetched = timeout(FETCH_TIMEOUT, source.fetch()).await;
        let fetched = fetched.unwrap_or_else(|_| Err("no answer came in 5 s".into()));
        let pause = match &fetched {
            Ok(_) => REFRESH_INTERVAL,
            Err(error) => {
                tracing::warn!(%error, "cannot fetch the keys for tokens; any known ones stay in use");
                RETRY_INTERVAL
            }
        };
        state.send_modify(|state| {
            state.failure = fetched.as_ref().err().map(ToString::to_string);
            state.keys = fetched.ok().or(state.keys.take());
            state.is_fetching = false;
            state.round += 1;
        });
        drop(timeout(pause, demands.wait_for(|state| state.is_fetching)).await);
        state.send_modify(|state| state.is_fetching = true);
    }
}

impl fmt::Debug for Fetched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fetched").finish_non_exhaustive()
    }
}
