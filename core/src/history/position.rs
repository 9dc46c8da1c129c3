//! Places in a log.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use compact_str::CompactString;
use smallvec::SmallVec;

use super::Millis;

/// A place in a log: just after the event with this offset. As text it is `EPOCH-OFFSET`.
///
/// ```
/// # use isogloss_core::history::Position;
/// let position: Position = "9f3c0a1b22d4e5f6-17".parse()?;
/// assert_eq!(position.offset(), 17);
/// assert_eq!(position.epoch().to_string(), "9f3c0a1b22d4e5f6");
/// # Ok::<(), isogloss_core::history::InvalidPosition>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Position {
    epoch: Epoch,
    offset: u64,
}

/// Tells a log from every earlier one of its name, whose offsets meant other events. As text it is
/// 16 hexadecimal digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Epoch(pub(super) u64);

/// Text that no [`Position`] or [`Epoch`] is written as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("not a position in a history")]
#[non_exhaustive]
pub struct InvalidPosition;

/// Where a published event was kept.
#[derive(Debug, Clone, Default)]
pub struct Receipt(pub(super) Option<Stamp>);

/// What an event gains by being kept.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(super) time: Millis,
    pub(super) positions: SmallVec<[(CompactString, Position); 1]>,
}

impl Position {
    /// The place after the event numbered `offset`.
    pub fn new(epoch: Epoch, offset: u64) -> Self {
        Self { epoch, offset }
    }

    /// The epoch of its log.
    pub fn epoch(self) -> Epoch {
        self.epoch
    }

    /// How many events the log had had. The first event has offset 1.
    pub fn offset(self) -> u64 {
        self.offset
    }
}

impl Receipt {
    /// The event's position in the named log, if that keeps it.
    pub fn position_in(&self, log: &str) -> Option<Position> {
        self.0.as_ref()?.position_in(log)
    }
}

impl Stamp {
    pub(crate) fn positions(&self) -> impl Iterator<Item = (&str, Position)> {
        self.positions.iter().map(|(log, at)| (log.as_str(), *at))
    }

    pub(crate) fn position_in(&self, log: &str) -> Option<Position> {
        self.positions().find(|it| it.0 == log).map(|it| it.1)
    }

    pub(crate) fn time(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(self.time))
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.offset)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for Position {
    type Err = InvalidPosition;

    fn from_str(text: &str) -> Result<Self, InvalidPosition> {
        let (epoch, offset) = text.split_once('-').ok_or(InvalidPosition)?;
        let number = offset.parse().ok().filter(|_| !offset.starts_with('+'));
        Ok(Self::new(epoch.parse()?, number.ok_or(InvalidPosition)?))
    }
}

impl FromStr for Epoch {
    type Err = InvalidPosition;

    fn from_str(text: &str) -> Result<Self, InvalidPosition> {
        let number = u64::from_str_radix(text, 16).ok();
        let number = number.filter(|_| text.len() == 16 && !text.starts_with('+'));
        number.map(Self).ok_or(InvalidPosition)
    }
}
