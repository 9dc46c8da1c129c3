//! Errors of publishing and subscribing.

use crate::storage::StorageError;

/// Any error that can cross threads.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a batch of events was not published.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PublishError {
    /// One event breaks a limit, so none was published.
    #[error("event {index}: `{field}` {problem}")]
    Invalid {
        /// The event's place in the batch, from 0.
        index: usize,
        /// The field at fault.
        field: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// The broker cannot be reached. Some events may have been delivered.
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    /// A dialect could not store the state that the events change.
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Why a subscription was not made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SubscribeError {
    /// The connection holds all the subscriptions that it may.
    #[error("a connection may hold at most {0} subscriptions")]
    TooMany(usize),
    /// The topic or id is longer than any event's can be.
    #[error("a topic or id may be at most {0} bytes long")]
    TooLong(usize),
    /// The broker cannot be reached. The connection is being closed with "try again".
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    /// A member's information is over 128 KiB, or more than
    /// the broker carries.
    #[error("a member's information is too large")]
    TooLarge,
    /// The node's clients [occupy](crate::Peer::occupy) as many rooms as they may.
    #[error("a node's clients may occupy at most {0} rooms")]
    TooManyRooms(usize),
}

/// A passing fault, with its cause.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(String);

impl Unavailable {
    /// Names the cause, in words that an operator may be shown.
    pub fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}
