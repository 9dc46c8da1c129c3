//! Doing a piece of work once, however often and on whichever nodes it is asked for.
//!
//! Whoever wants to do it writes a claim to a table, and the first claim there counts. Its outcome
//! follows under a key of its own.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, OnceCell};
use tokio::time::timeout;

use crate::storage::{Change, Replica, StorageError, Table, TableSpec};
use crate::{Hub, Json, Unavailable};

const MAX_ROWS: usize = 1_000_000;
const SWEPT_AT_ONCE: usize = 500;

/// How long another's work is waited for, and when its claim is taken for that of a dead node.
const PATIENCE: Duration = Duration::from_secs(5);
const CLAIM_LIFE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Once {
    known: Arc<Known>,
    table: OnceCell<Box<dyn Table>>,
}

#[derive(Default)]
struct Known {
    rows: Mutex<Rows>,
    changed: Notify,
}

#[derive(Default)]
struct Rows {
    /// By the work's key, each with its nonce, in the table's order.
    of_work: HashMap<String, Vec<(u64, Row)>>,
    /// Each row's end and its key in the table, which is `NONCE KEY`.
    ends: BTreeSet<(u64, String)>,
}

#[derive(Serialize, Deserialize)]
struct Row {
    /// Milliseconds since 1970.
    until: u64,
    /// JSON text. `None` in a claim.
    outcome: Option<String>,
}

enum Standing {
    Open,
    Claimed(u64),
    Done(Json),
}

impl Hub {
    /// Runs `work`, unless it has succeeded under this key within `memory`, on any node. Then this
    /// gives that outcome instead, and waits up to 5 s for work that is under way. A dialect's keys
    /// start with its name.
    ///
    /// Not cancel safe. If the future is dropped or the node dies, the key is unavailable for a
    /// minute, and the work may then be done a second time.
    pub async fn once<E: From<Unavailable>>(
        &self,
        key: &str,
        memory: Duration,
        work: impl Future<Output = Result<Json, E>>,
    ) -> Result<Json, E> {
        let Once { known, table } = self.once_only();
        let open = || (self.storage()).open(TableSpec::volatile("once", 1), known.clone());
        let table = &**table.get_or_try_init(open).await.map_err(unavailable)?;
        let claim = loop {
            let settled = timeout(PATIENCE, known.settled(key)).await;
            let busy = |_| Unavailable::new("the same request is under way");
            if let Some(outcome) = settled.map_err(busy)? {
                return Ok(outcome);
            }
            if let Some(claim) = known.claim(table, key).await? {
                break claim;
            }
        };
        let outcome = work.await;
        let last_word = match &outcome {
            Ok(outcome) => put(key, memory, Some(outcome)).1,
            Err(_) => Change::delete(claim),
        };
        // The work's outcome stands. Without this write its claim runs out.
        drop(table.write(vec![last_word]).await);
        outcome
    }
}

impl Known {
    /// Waits until no one is at the work, and gives its outcome if it has one.
    async fn settled(&self, key: &str) -> Option<Json> {
        loop {
            let changed = self.changed.notified();
            match self.standing(key) {
                Standing::Open => return None,
                Standing::Done(outcome) => return Some(outcome),
                Standing::Claimed(_) => changed.await,
            }
        }
    }

    /// Gives the claim's key in the table, if it was the first.
    async fn claim(&self, table: &dyn Table, key: &str) -> Result<Option<String>, Unavailable> {
        let (nonce, claim) = put(key, CLAIM_LIFE, None);
        let place = claim.key().to_owned();
        let mut changes = self.spent()?;
        changes.push(claim);
        let written = table.write(changes).await;
        if written.is_ok()
            && matches!(self.standing(key), Standing::Claimed(first) if first == nonce)
        {
            return Ok(Some(place));
        }
        let withdrawn = table.write(vec![Change::delete(place)]).await;
        written.and(withdrawn).map(|()| None).map_err(unavailable)
    }

    fn standing(&self, key: &str) -> Standing {
        let (rows, now) = (self.rows.lock(), now());
        let rows = rows.of_work.get(key).into_iter().flatten();
        let mut live = rows.filter(|(_, row)| row.until > now);
        let outcome = (live.clone()).find_map(|(_, row)| Json::parse(row.outcome.as_ref()?).ok());
        let claim = live.next().map(|(nonce, _)| Standing::Claimed(*nonce));
        (outcome.map(Standing::Done).or(claim)).unwrap_or(Standing::Open)
    }

    /// Removals of rows that have run out. Each is given once, so simultaneous claims share them.
    fn spent(&self) -> Result<Vec<Change>, Unavailable> {
        let (ends, now) = (&mut self.rows.lock().ends, now());
        let spent = ends.extract_if(..(now, String::new()), |_| true);
        let spent: Vec<_> = (spent
            .take(SWEPT_AT_ONCE)
            .map(|(_, place)| Change::delete(place)))
        .collect();
        match spent.is_empty() && ends.len() >= MAX_ROWS {
            true => Err(Unavailable::new("too many idempotency keys are remembered")),
            false => Ok(spent),
        }
    }
}

impl Rows {
    fn apply(&mut self, change: &Change) -> Option<()> {
        let (nonce, key) = change.key().split_once(' ')?;
        let nonce = u64::from_str_radix(nonce, 16).ok()?;
        if let Some(value) = change.value() {
            let row: Row = serde_json::from_slice(value).ok()?;
            self.ends.insert((row.until, change.key().into()));
            self.of_work
                .entry(key.into())
                .or_default()
                .push((nonce, row));
            return Some(());
        }
        let rows = self.of_work.get_mut(key)?;
        for (_, row) in rows.extract_if(.., |it| it.0 == nonce) {
            self.ends.remove(&(row.until, change.key().into()));
        }
        if rows.is_empty() {
            self.of_work.remove(key);
        }
        Some(())
    }
}

impl Replica for Known {
    fn apply(&self, changes: &[Change]) {
        let mut rows = self.rows.lock();
        (changes.iter()).for_each(|change| rows.apply(change).unwrap_or_default());
        self.changed.notify_waiters();
    }
}

fn put(key: &str, life: Duration, outcome: Option<&Json>) -> (u64, Change) {
    let nonce = getrandom::u64().expect("the system has random numbers");
    let row = Row {
        until: now().saturating_add(life.as_millis().try_into().unwrap_or(u64::MAX)),
        outcome: outcome.map(|it| it.as_str().into()),
    };
    let row = serde_json::to_vec(&row).expect("our own types always serialise");
    (nonce, Change::put(format!("{nonce:x} {key}"), row))
}

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

fn unavailable(error: StorageError) -> Unavailable {
    Unavailable::new(error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_success_is_remembered_under_its_key_and_a_failure_is_not() {
        let hub = Hub::new();
        let attempt = async |key, seconds, outcome: Option<u8>| {
            let work = async {
                tokio::time::sleep(Duration::from_secs(1)).await;
                let outcome = outcome.map(|it| Json::encode(&it).unwrap());
                outcome.ok_or(Unavailable::new("failed"))
            };
            let outcome = hub.once(key, Duration::from_secs(seconds), work).await;
            outcome.ok().map(|it| it.decode::<u8>().unwrap())
        };
        let racing = tokio::join!(biased; attempt("a", 9, None), attempt("a", 9, Some(1)), attempt("a", 9, Some(2)));
        assert_eq!(racing, (None, Some(1), Some(1)));
        assert_eq!(attempt("b", 9, Some(3)).await, Some(3));
        assert_eq!(attempt("a", 9, Some(4)).await, Some(1));
    }
}
