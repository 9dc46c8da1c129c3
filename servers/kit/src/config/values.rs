//! Kinds of value that settings take. No error here repeats the value, which may be a misplaced secret.

#![expect(
    clippy::exhaustive_structs,
    reason = "each is one value, to be taken out by a pattern"
)]

use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use serde::de::{Deserialize, Deserializer, Error};
use toml::Value;

/// A host and port to listen on.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Address(pub(crate) SocketAddr);

/// A length of time: `"250ms"`, `"5s"`, `"2m"`, `"1h"`, `"7d"`, or a number of seconds.
#[derive(Debug, Clone, Copy)]
pub struct Interval(pub Duration);

/// An [`Interval`] for which zero makes no sense.
#[derive(Debug, Clone, Copy)]
pub struct Period(pub Duration);

/// A number of bytes: `65536`, `"64KiB"`, `"4MiB"`, `"1GB"`.
#[derive(Debug, Clone, Copy)]
pub struct Size(pub usize);

/// A whole number from 1 to about four thousand million.
#[derive(Debug, Clone, Copy)]
pub struct Count(pub usize);

/// Any value that is written as a string.
#[derive(Debug, Clone, Copy)]
pub struct Parsed<T>(pub T);

/// Passes a key's value to a builder's method, if the key is set. Otherwise the builder keeps its
/// default.
///
/// ```
/// use isogloss_core::Limits;
/// use isogloss_kit::{Count, apply};
///
/// let limits = apply(Limits::default(), Limits::connections, Some(Count(100)));
/// ```
pub fn apply<B, T>(builder: B, set: impl FnOnce(B, T) -> B, value: Option<impl Into<T>>) -> B {
    match value {
        Some(value) => set(builder, value.into()),
        None => builder,
    }
}

impl Interval {
    /// Longer ones could overflow a clock.
    const MAX: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

    pub(crate) const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = text.trim().to_socket_addrs().into_iter().flatten();
        let address = found.min_by_key(SocketAddr::is_ipv6);
        address
            .map(Self)
            .ok_or("expected a host and port, such as \"127.0.0.1:8080\" or \"[::]:443\"")
    }
}

impl FromStr for Interval {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let units = [
            ("", 1.),
            ("ms", 0.001),
            ("s", 1.),
            ("m", 60.),
            ("h", 3600.),
            ("d", 86400.),
        ];
        let duration = quantity(text, &units).and_then(|s| Duration::try_from_secs_f64(s).ok());
        let duration = duration.filter(|duration| *duration <= Self::MAX);
        duration
            .map(Self)
            .ok_or("expected a time such as \"250ms\", \"5s\", \"2m\", \"1h\" or \"7d\"")
    }
}

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse()? {
            Interval(Duration::ZERO) => Err("must be more than zero"),
            Interval(duration) => Ok(Self(duration)),
        }
    }
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const K: f64 = 1024.;
        let decimal = [("", 1.), ("B", 1.), ("kB", 1e3), ("MB", 1e6), ("GB", 1e9)];
        let binary = [("KiB", K), ("MiB", K * K), ("GiB", K * K * K)];
        let bytes = quantity(text, &decimal).or_else(|| quantity(text, &binary));
        let bytes = bytes.filter(|bytes| (1.0..=(usize::MAX / 16) as f64).contains(bytes));
        bytes
            .map(|bytes| Self(bytes as usize))
            .ok_or("expected a size such as \"64KiB\" or \"4MiB\"")
    }
}

impl FromStr for Count {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count = text.trim().parse::<u32>().ok().filter(|&count| count > 0);
        count
            .map(|count| Self(count as usize))
            .ok_or("expected a whole number from 1 to 4294967295")
    }
}

impl From<Period> for Duration {
    fn from(period: Period) -> Self {
        period.0
    }
}

impl From<Size> for usize {
    fn from(size: Size) -> Self {
        size.0
    }
}

impl From<Count> for usize {
    fn from(count: Count) -> Self {
        count.0
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Value::deserialize(deserializer)? {
            Value::String(text) => text,
            Value::Integer(number) => number.to_string(),
            Value::Float(number) => number.to_string(),
            Value::Datetime(time) => time.to_string(),
            // The type's own error says best what it takes.
            _ => String::new(),
        };
        text.parse().map(Self).map_err(D::Error::custom)
    }
}

macro_rules! deserialize_from_text {
    ($($kind:ty),*) => {$(
        impl<'de> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Parsed::deserialize(deserializer).map(|parsed| parsed.0)
            }
        }
    )*};
}

deserialize_from_text!(Address, Interval, Period, Size, Count);

fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (_, factor) = units
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    Some(number.trim().parse::<f64>().ok()? * factor)
}
