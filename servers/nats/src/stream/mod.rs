//! JetStream streams that every node writes to and follows. Tables and the record log are such.

mod cursor;
mod follower;
mod journal;
mod room;
mod spec;
mod survey;
mod sweeper;
mod writer;

use std::time::Duration;

pub(crate) use cursor::Stored;
#[cfg(feature = "record")]
pub(crate) use follower::Confined;
pub(crate) use follower::{Reader, follow};
pub(crate) use journal::Journal;
pub(crate) use room::Room;
pub(crate) use spec::{Label, Spec};
pub(crate) use survey::found;
pub(crate) use sweeper::{Sweeper, remove_before};

const RETRY: Duration = Duration::from_millis(500);

/// How long JetStream may fail before a stream's first opening does. An election takes seconds.
pub(crate) const OPEN_PATIENCE: Duration = Duration::from_secs(30);

/// How far behind a node may be. Any further, and messages could be swept away unseen.
pub(crate) const MAX_LAG: Duration = Duration::from_secs(sweeper::KEPT.as_secs() / 2);
