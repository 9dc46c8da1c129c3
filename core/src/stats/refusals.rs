//! One dialect's refusals. Each cause is kept and logged apart, so that a noisy one hides no other.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::RefusalStats;
use crate::{Cause, Denial};

const LOG_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(crate) struct Refusals(Mutex<BTreeMap<Cause, (RefusalStats, Instant)>>);

impl Refusals {
    pub(crate) fn record(&self, dialect: &str, address: IpAddr, denial: &Denial) {
        let (now, cause) = (Instant::now(), denial.cause());
        let mut causes = self.0.lock();
        let (earlier, quiet_until) = causes
            .get(&cause)
            .map_or((0, now), |(stats, until)| (stats.count, *until));
        let stats = RefusalStats {
            count: earlier + 1,
            latest: denial.clone(),
            address,
            at: SystemTime::now(),
        };
        let is_logged = quiet_until <= now;
        let quiet_until = if is_logged {
            now + LOG_INTERVAL
        } else {
            quiet_until
        };
        causes.insert(cause, (stats, quiet_until));
        drop(causes);
        if is_logged {
            let (cause, total) = (cause.name(), earlier + 1);
            tracing::info!(dialect, cause, %address, total, detail = ?denial.to_string(), "a client was refused");
        }
    }

    pub(super) fn snapshot(&self) -> Vec<RefusalStats> {
        let causes = self.0.lock();
        causes.values().map(|(stats, _)| stats.clone()).collect()
    }
}
