//! Requests to JetStream.

use std::collections::HashMap;
use std::time::Duration;

use async_nats::jetstream::response::Response;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use isogloss_core::BoxError;
use serde::Deserialize;
use tokio::time::{Instant, sleep_until};

use super::{Link, SILENCE};

const ASK_AGAIN: Duration = Duration::from_secs(1);

/// What the account stores, and may. The client's own type does not fit servers before 2.10.
#[derive(Deserialize)]
pub(crate) struct Account {
    /// Bytes in files, on all servers together.
    pub(crate) storage: u64,
    #[serde(default)]
    pub(crate) limits: Limits,
    /// Where limits are set by the number of replicas: `R1`, `R3`.
    #[serde(default)]
    tiers: HashMap<String, Account>,
}

impl Account {
    /// The part that streams with so many replicas count against.
    pub(crate) fn tier(&self, replicas: usize) -> &Self {
        self.tiers.get(&format!("R{replicas}")).unwrap_or(self)
    }
}

/// Zero or less stands for no limit.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Limits {
    pub(crate) max_storage: i64,
    pub(crate) storage_max_stream_bytes: i64,
}

impl Link {
    /// Makes a request that is safe to repeat, and gives the first answer. One that is sent during
    /// an election is never answered, so it is sent again each second.
    pub(crate) async fn insist<F: Future>(
        &self,
        ask: impl Fn() -> F,
    ) -> Result<F::Output, BoxError> {
        let mut open = FuturesUnordered::new();
        let insisting = async {
            for _ in 0..SILENCE.div_duration_f32(ASK_AGAIN) as usize {
                open.push(ask());
                tokio::select! {
                    biased;
                    answer = open.next() => return answer,
                    () = sleep_until(Instant::now() + ASK_AGAIN) => {}
                }
            }
            None
        };
        let answer = self.guard(insisting).await?;
        Ok(answer.ok_or_else(|| format!("JetStream gave no answer for {SILENCE:?}"))?)
    }

    /// Only the leader of all JetStream answers this.
    pub(crate) async fn account(&self) -> Result<Account, BoxError> {
        match self
            .insist(|| self.jetstream.request("INFO", &()))
            .await??
        {
            Response::Ok(account) => Ok(account),
            Response::Err { error } => Err(error.into()),
        }
    }
}
