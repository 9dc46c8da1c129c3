//! The ids and times that frames carry.

use std::fmt;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::Timestamp;
use jiff::tz::Offset;
use serde::{Serialize, Serializer};

/// A UUID that is unique but not secret: a random number for the process, plus a count.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Uuid(u64, u64);

/// A time, written as `2026-01-02T03:04:05.123456+00:00`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Time(Timestamp);

impl Uuid {
    pub(crate) fn new() -> Self {
        static START: LazyLock<[u64; 2]> = LazyLock::new(|| {
            [(); 2].map(|()| getrandom::u64().expect("the system has a random source"))
        });
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let low = START[1].wrapping_add(COUNT.fetch_add(1, Ordering::Relaxed));
        // Version 4, variant 1.
        Self(START[0] & !0xf000 | 0x4000, low & u64::MAX >> 2 | 1 << 63)
    }
}

impl Time {
    pub(crate) fn now() -> Self {
        Self(Timestamp::now())
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = *b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx";
        let mut bits = u128::from(self.0) << 64 | u128::from(self.1);
        for digit in text.iter_mut().rev().filter(|byte| **byte == b'x') {
            *digit = b"0123456789abcdef"[bits as usize & 0xf];
            bits >>= 4;
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.6}", self.0.display_with_offset(Offset::UTC))
    }
}

impl Serialize for Uuid {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
