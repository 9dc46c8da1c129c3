//! The times in claims.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::auth::{check_expiry, check_issue};
use crate::{Cause, Denial};

/// The time in a claim such as `iat`: seconds since 1970, whole or to the microsecond.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NumericDate {
    micros: u64,
}

/// Refuses a token that was issued over a minute from now, that is not valid yet, or that has
/// expired. Leave out the claims that it lacks.
pub fn check_times(
    iat: Option<NumericDate>,
    nbf: Option<NumericDate>,
    exp: Option<NumericDate>,
) -> Result<(), Denial> {
    let now = SystemTime::now();
    iat.map_or(Ok(()), |iat| check_issue(iat.into(), now))?;
    if let Some(Err(early)) = nbf.map(|nbf| now.duration_since(nbf.into())) {
        let detail = format!(
            "its `nbf` is {} s in the future",
            early.duration().as_secs()
        );
        return Err(Denial::new(Cause::NotYetValid, detail));
    }
    exp.map_or(Ok(()), |exp| check_expiry(exp.into(), now))
}

impl NumericDate {
    /// The end of the year 9999. Later times count as this one, so that none overflows.
    const MAX_MICROS: u64 = 253_402_300_799_000_000;

    /// The present. Its fraction of a second tells a new token from one revoked in the same second.
    pub fn now() -> Self {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
        Self { micros: 0 }.after(since_epoch.unwrap_or_default())
    }

    /// The time that is `duration` later.
    pub fn after(self, duration: Duration) -> Self {
        let micros = u128::from(self.micros) + duration.as_micros();
        let micros = micros.min(Self::MAX_MICROS.into()) as u64;
        Self { micros }
    }
}

impl From<NumericDate> for SystemTime {
    fn from(date: NumericDate) -> Self {
        UNIX_EPOCH + Duration::from_micros(date.micros)
    }
}

impl Serialize for NumericDate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.micros as f64 / 1e6)
    }
}

impl<'de> Deserialize<'de> for NumericDate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let seconds = f64::deserialize(deserializer)?;
        if seconds < 0.0 {
            return Err(de::Error::custom("a time before 1970"));
        }
        let micros = ((seconds * 1e6).round() as u64).min(Self::MAX_MICROS);
        Ok(Self { micros })
    }
}
