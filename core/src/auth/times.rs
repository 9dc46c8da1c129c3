//! When a credential counts.

use std::time::{Duration, SystemTime};

use crate::{Cause, Denial};

/// How far another machine's clock may be ahead of ours.
pub(super) const SKEW: Duration = Duration::from_secs(60);

/// A credential from the future would outlast any revocation before then.
pub(crate) fn check_issue(issued_at: SystemTime, now: SystemTime) -> Result<(), Denial> {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    let detail = match issued_at.duration_since(now).unwrap_or_default() {
        ahead if ahead <= SKEW => return Ok(()),
        ahead if ahead < CENTURY => format!(
            "its time of issue (`iat`) is {} s in the future; check the clocks",
            ahead.as_secs()
        ),
        _ => {
            "its time of issue (`iat`) is far in the future; give seconds, not milliseconds".into()
        }
    };
    Err(Denial::new(Cause::NotYetValid, detail))
}

pub(crate) fn check_expiry(expires_at: SystemTime, now: SystemTime) -> Result<(), Denial> {
    let Ok(ago) = now.duration_since(expires_at) else {
        return Ok(());
    };
    let detail = format!("it expired {} s ago", ago.as_secs());
    Err(Denial::new(Cause::Expired, detail))
}
