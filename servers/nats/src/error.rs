//! Why a node could not join.

/// Why [`NatsBuilder::connect`](crate::NatsBuilder::connect) failed. No message holds a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// A setting is malformed, or names a file that cannot be read.
    #[error("{0}")]
    Settings(String),
    /// No server answered. Trying again may help.
    #[error("{0}")]
    Unreachable(String),
    /// A server answered and cannot be used: the credentials or TLS failed, or it lacks JetStream.
    #[error("{0}")]
    Refused(String),
}
