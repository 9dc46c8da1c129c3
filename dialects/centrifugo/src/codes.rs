//! The protocol's errors and close codes.

use isogloss_core::{CloseFrame, CloseReason, PublishError, SubscribeError, Unavailable};

use crate::wire::Error;

/// What a command or a call of the API fails with.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Code {
    Internal = 100,
    UnknownChannel = 102,
    PermissionDenied = 103,
    MethodNotFound = 104,
    AlreadySubscribed = 105,
    LimitExceeded = 106,
    BadRequest = 107,
    NotAvailable = 108,
    TokenExpired = 109,
    Expired = 110,
    UnrecoverablePosition = 112,
}

/// How a command fails.
pub(crate) enum Fault {
    Error(Error),
    Close(CloseReason, CloseFrame),
}

impl Code {
    /// With the reason after the protocol's own words.
    pub(crate) fn because(self, reason: impl std::fmt::Display) -> Error {
        let mut error = Error::from(self);
        error.message = format!("{}: {reason}", error.message);
        error
    }
}

/// An SDK stops for good at 1009 and from 3500, and comes back after any other.
pub(crate) fn close_frame(reason: CloseReason) -> CloseFrame {
    let (code, text) = match reason {
        CloseReason::PeerClosed => (3000, "connection closed"),
        CloseReason::Shutdown => (3001, "shutdown"),
        CloseReason::Expired => (3005, "connection expired"),
        CloseReason::Slow => (3008, "slow"),
        CloseReason::TryAgain => (3010, "insufficient state"),
        CloseReason::Normal | CloseReason::Idle => (3011, "force reconnect"),
        CloseReason::Unresponsive => (3012, "no pong"),
        CloseReason::RateLimited | CloseReason::TooManyConnections => (3013, "too many requests"),
        CloseReason::TooLarge => (1009, "message too large"),
        CloseReason::Unauthorized => (3500, "invalid token"),
        CloseReason::Protocol | CloseReason::InvalidData => (3501, "bad request"),
        CloseReason::AuthTimeout => (3502, "stale"),
        CloseReason::Revoked => (3503, "force disconnect"),
        CloseReason::Unsupported => (3506, "inappropriate protocol"),
        _ => (3004, "internal server error"),
    };
    CloseFrame::new(code, text)
}

impl From<Code> for Error {
    fn from(code: Code) -> Self {
        let message = match code {
            Code::Internal => "internal server error",
            Code::UnknownChannel => "unknown channel",
            Code::PermissionDenied => "permission denied",
            Code::MethodNotFound => "method not found",
            Code::AlreadySubscribed => "already subscribed",
            Code::LimitExceeded => "limit exceeded",
            Code::BadRequest => "bad request",
            Code::NotAvailable => "not available",
            Code::TokenExpired => "token expired",
            Code::Expired => "expired",
            Code::UnrecoverablePosition => "unrecoverable position",
        };
        Self {
            code: code as u32,
            message: message.into(),
            temporary: matches!(code, Code::Internal),
        }
    }
}

impl From<Unavailable> for Error {
    fn from(_: Unavailable) -> Self {
        Code::Internal.into()
    }
}

impl From<PublishError> for Error {
    fn from(error: PublishError) -> Self {
        match error {
            PublishError::Invalid { field, problem, .. } => {
                Code::LimitExceeded.because(format_args!("`{field}` {problem}"))
            }
            _ => Code::Internal.into(),
        }
    }
}

impl From<SubscribeError> for Error {
    fn from(error: SubscribeError) -> Self {
        match error {
            SubscribeError::Unavailable(cause) => cause.into(),
            error => Code::LimitExceeded.because(error),
        }
    }
}

impl<T: Into<Error>> From<T> for Fault {
    fn from(error: T) -> Self {
        Self::Error(error.into())
    }
}

impl Fault {
    pub(crate) fn close(reason: CloseReason) -> Self {
        Self::Close(reason, close_frame(reason))
    }
}
