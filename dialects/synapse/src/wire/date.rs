//! Dates as RFC 3339 text in UTC, for `#[serde(with)]`.

use std::time::SystemTime;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serializer, de, ser};

pub(super) fn serialize<S: Serializer>(time: &SystemTime, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(&Timestamp::try_from(*time).map_err(ser::Error::custom)?)
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<SystemTime, D::Error> {
    let time = String::deserialize(input)?.parse::<Timestamp>();
    time.and_then(SystemTime::try_from)
        .map_err(de::Error::custom)
}
