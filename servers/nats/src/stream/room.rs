//! Keeps the last of the broker's storage free for revocations.
//!
//! All streams share one limit, which a server does not tell its clients. It does refuse to create a
//! stream whose `max_bytes` would not fit, so an empty one is created to measure, and deleted again.
//! Moving `max_bytes` on the real streams would be simpler, but a node that lowered it on old
//! knowledge would make the server discard what was acknowledged.

use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind};
use async_nats::jetstream::stream::Config;
use isogloss_core::BoxError;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::link::{Link, random};

/// This much stays free, and a sixteenth of what is in use.
const RESERVE: u64 = 1 << 20;

/// The least room that is looked for, beyond what a write needs. More is found as it is used up.
const STEP: u64 = 1 << 30;

/// How long what was learnt is relied on, and how long learning it may hold up a write.
const RECENT: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);

const ATTEMPTS: usize = 3;

/// All amounts are bytes on one server.
#[derive(Default)]
pub(crate) struct Room(Mutex<Known>);

#[derive(Default)]
struct Known {
    /// What the account's use can grow to, at least.
    ceiling: u64,
    measured: Option<Instant>,
    /// What this node may write before it looks again: a part, since other nodes write too.
    allowance: u64,
    looked: Option<Instant>,
}

impl Room {
    /// Tells whether there is room. If that cannot be found out, it is left to the server to say.
    pub(super) async fn take(&self, link: &Link, bytes: u64, replicas: usize) -> bool {
        let mut known = self.0.lock().await;
        if !is_recent(known.looked) || known.allowance < bytes {
            let spare = timeout(PATIENCE, known.spare(link, bytes, replicas)).await;
            known.looked = Some(Instant::now());
            known.allowance = match spare {
                Ok(Ok(spare)) if spare < bytes => 0,
                Ok(Ok(spare)) => bytes.max(spare / 8),
                _ => u64::MAX,
            };
        }
        let left = known.allowance.checked_sub(bytes);
        left.map(|left| known.allowance = left).is_some()
    }
}

impl Known {
    async fn spare(&mut self, link: &Link, bytes: u64, replicas: usize) -> Result<u64, BoxError> {
        let used = link.account().await?.storage / replicas as u64;
        let reserve = RESERVE + used / 16;
        let needed = bytes + reserve;
        if self.ceiling < used + needed && !is_recent(self.measured) {
            let free = measure(link, replicas, needed, STEP.max(2 * needed)).await?;
            self.ceiling = used + free;
            self.measured = (free == 0).then(Instant::now);
        }
        Ok(self.ceiling.saturating_sub(used + reserve))
    }
}

fn is_recent(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time.elapsed() < RECENT)
}

/// Half or more of the free room, up to `most`. It is zero if there is less than `least`.
pub(super) async fn measure(
    link: &Link,
    replicas: usize,
    least: u64,
    most: u64,
) -> Result<u64, BoxError> {
    let account = link.account().await?;
    let tier = account.tier(replicas);
    let most = match u64::try_from(tier.limits.max_storage) {
        Ok(limit @ 1..) => most.min(limit.saturating_sub(tier.storage) / replicas as u64),
        _ => most,
    };
    // A lone server compares `max_bytes` with what is reserved, and not with what is used.
    let unreserved = if link.is_clustered {
        0
    } else {
        account.storage
    };
    // Under a limit on each stream's size, the account's word for the rest has to do.
    let largest = match tier.limits.storage_max_stream_bytes {
        limit @ 1.. => limit as u64,
        _ => u64::MAX,
    };
    let (name, subjects) = link.local.subjects.stream("room", "trial");
    for attempt in 1..=ATTEMPTS {
        let mut size = most;
        while size >= least {
            let created = link.jetstream.create_stream(Config {
                name: name.clone(),
                subjects: vec![format!("{subjects}*")],
                description: Some(format!("{:016x}", random())),
                max_bytes: largest.min(size + unreserved) as i64,
                num_replicas: replicas,
                ..Config::default()
            });
            let Err(error) = link.guard(created).await? else {
                // If this fails, the next node that measures does it.
                let _ = link.guard(link.jetstream.delete_stream(&name)).await;
                return Ok(size);
            };
            if code(&error) == Some(ErrorCode::STREAM_NAME_EXIST) && attempt < ATTEMPTS {
                break;
            } else if !lacks_storage(&error) {
                return Err(error.into());
            }
            size = if size > least { least.max(size / 2) } else { 0 };
        }
        if most < least || attempt == ATTEMPTS {
            break;
        }
        // The name or the room may be held by another node that is measuring, or died at it.
        sleep(Duration::from_millis(30 + random() % 60)).await;
        if attempt > 1 {
            let _ = link.guard(link.jetstream.delete_stream(&name)).await?;
        }
    }
    Ok(0)
}

pub(super) fn code(error: &CreateStreamError) -> Option<ErrorCode> {
    match error.kind() {
        CreateStreamErrorKind::JetStream(error) => Some(error.error_code()),
        _ => None,
    }
}

pub(super) fn lacks_storage(error: &CreateStreamError) -> bool {
    match code(error) {
        Some(ErrorCode::STORAGE_RESOURCES_EXCEEDED) => true,
        Some(ErrorCode::CLUSTER_NO_PEERS) => error.to_string().contains("insufficient storage"),
        _ => false,
    }
}
