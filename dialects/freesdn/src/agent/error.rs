//! Why a command has no result.

use isogloss_core::storage::StorageError;

use super::wire::MAX_FRAME_BYTES;

/// Why a command has no result. Only after `NotConnected`, `Busy` and `TooLarge` is it certain
/// that it was not run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CommandError {
    /// No node holds the agent.
    #[error("the agent is not connected")]
    NotConnected,
    /// The agent has this many commands to answer already.
    #[error("the agent has {0} unanswered commands")]
    Busy(usize),
    /// The agent answered with an error, which said this.
    #[error("the agent failed: {0}")]
    Failed(String),
    /// The agent did not answer within the command's time-out.
    #[error("the agent did not answer in time")]
    TimedOut,
    /// The agent's connection ended before it answered.
    #[error("the agent disconnected before it answered")]
    Disconnected,
    /// The command could not be passed between nodes.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// The command's frame would have this many bytes, which is more than an agent takes.
    #[error("the command's frame would be {0} bytes, and an agent takes {MAX_FRAME_BYTES} at most")]
    TooLarge(usize),
}
