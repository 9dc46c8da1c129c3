//! Throttles, as the engine's limiters take them.
//!
//! A limiter cannot pass a block that is larger than one second's allowance. So for a lower
//! throttle the server's limiter is set to one block a second, and the surplus is used up here.
//! A torrent's own limiter is out of reach, so its storage is [paced](super::pace).

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use librqbit::Session;
use tokio::task::JoinSet;

use crate::store::Both;

pub(super) const BLOCK_BYTES: i64 = 16 * 1024;
const STEPS_PER_SECOND: u32 = 8;

/// Throttles all torrents together, for as long as the tasks that it returns are kept.
pub(super) fn apply(session: &Arc<Session>, throttle: Both<Option<i64>>) -> JoinSet<()> {
    session.ratelimits.set_upload_bps(limit(throttle.up));
    session.ratelimits.set_download_bps(limit(throttle.down));
    let mut tasks = JoinSet::new();
    for (is_upload, throttle) in [(true, throttle.up), (false, throttle.down)] {
        if let Some(low @ 0..BLOCK_BYTES) = throttle {
            tasks.spawn(use_up(
                session.clone(),
                is_upload,
                (BLOCK_BYTES - low) as u32,
            ));
        }
    }
    tasks
}

/// The limiter counts whole nanoseconds for a byte, so a gigabyte a second is no limit.
pub(super) fn limit(throttle: Option<i64>) -> Option<NonZeroU32> {
    let bytes = throttle.filter(|bytes| (0..1_000_000_000).contains(bytes))?;
    NonZeroU32::new(bytes.max(BLOCK_BYTES) as u32)
}

async fn use_up(session: Arc<Session>, is_upload: bool, bytes_per_second: u32) {
    let Some(step) = NonZeroU32::new(bytes_per_second.div_ceil(STEPS_PER_SECOND)) else {
        return;
    };
    let mut steps = tokio::time::interval(Duration::from_secs(1) / STEPS_PER_SECOND);
    loop {
        steps.tick().await;
        // It fails only for more than a second's allowance.
        drop(match is_upload {
            true => session.ratelimits.prepare_for_upload(step).await,
            false => session.ratelimits.prepare_for_download(step).await,
        });
    }
}
