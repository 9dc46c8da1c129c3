//! Why a client was turned away, for the operator.

use std::borrow::Cow;

use super::AuthError;
use crate::http::{Request, RequestExt, header};

/// A refusal as the operator sees it, in logs and statistics. The client is told only the
/// [`AuthError`] that it converts to.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct Denial {
    cause: Cause,
    detail: Cow<'static, str>,
}

/// What refusals are counted by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The handshake is malformed, or not the dialect's.
    Handshake,
    /// The `Host` is not served.
    Host,
    /// The request came from a page of a foreign origin.
    Origin,
    /// No credential came where one was due.
    Missing,
    /// No credential came in time.
    Timeout,
    /// The key, password or login is not known, or the application refused it.
    Invalid,
    /// The token is not a JWT.
    Malformed,
    /// The token names an algorithm that is not the key's.
    Algorithm,
    /// The token names a key that is not known.
    UnknownKey,
    /// The token was signed with another key, or altered.
    Signature,
    /// The token is from another issuer.
    Issuer,
    /// The token is meant for another audience.
    Audience,
    /// Another claim is missing or wrong.
    Claims,
    /// The credential is dated in the future.
    NotYetValid,
    /// The credential was good once.
    Expired,
    /// The credential was withdrawn.
    Revoked,
    /// The credential is of another tenant.
    Tenant,
    /// The client is known, but may not do what it asked.
    Permission,
    /// The client has tried too often.
    Throttled,
    /// A cap on connections is reached.
    TooManyConnections,
    /// What decides is out of reach, or the node is not ready.
    Unavailable,
}

impl Denial {
    const MAX_DETAIL_BYTES: usize = 300;

    /// `detail` is logged and shown, so it must not hold the credential. It is cut at 300 bytes.
    pub fn new(cause: Cause, detail: impl Into<Cow<'static, str>>) -> Self {
        let mut detail = detail.into();
        if detail.len() > Self::MAX_DETAIL_BYTES {
            let end = detail.floor_char_boundary(Self::MAX_DETAIL_BYTES);
            detail = format!("{}...", &detail[..end]).into();
        }
        Self { cause, detail }
    }

    /// The refusal of a request that [is cross-origin](RequestExt::is_cross_origin).
    pub fn cross_origin(request: &Request) -> Self {
        let origin = request.header(header::ORIGIN).unwrap_or_default();
        let host = request.host().unwrap_or_default();
        let detail = format!("the origin `{origin:.100}` is not that of the host `{host:.100}`");
        Self::new(Cause::Origin, detail)
    }

    /// The cause.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// Of two checks that could each have admitted a client, the refusal to go by. It is this
    /// one, unless this one only does not know the credential and `other` may pass by itself.
    pub fn or(self, other: Self) -> Self {
        match (self.cause, other.cause) {
            (Cause::Invalid, Cause::Unavailable | Cause::TooManyConnections) => other,
            _ => self,
        }
    }
}

impl Cause {
    /// A stable name in snake case, for logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Handshake => "handshake",
            Self::Host => "host",
            Self::Origin => "origin",
            Self::Missing => "missing",
            Self::Timeout => "timeout",
            Self::Invalid => "invalid",
            Self::Malformed => "malformed",
            Self::Algorithm => "algorithm",
            Self::UnknownKey => "unknown_key",
            Self::Signature => "signature",
            Self::Issuer => "issuer",
            Self::Audience => "audience",
            Self::Claims => "claims",
            Self::NotYetValid => "not_yet_valid",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
            Self::Tenant => "tenant",
            Self::Permission => "permission",
            Self::Throttled => "throttled",
            Self::TooManyConnections => "too_many_connections",
            Self::Unavailable => "unavailable",
        }
    }
}

impl From<AuthError> for Denial {
    fn from(error: AuthError) -> Self {
        let cause = match error {
            AuthError::Invalid => Cause::Invalid,
            AuthError::Expired => Cause::Expired,
            AuthError::Revoked => Cause::Revoked,
            AuthError::Unavailable => Cause::Unavailable,
            AuthError::TooManyConnections => Cause::TooManyConnections,
        };
        Self::new(cause, error.to_string())
    }
}

impl From<Denial> for AuthError {
    fn from(denial: Denial) -> Self {
        match denial.cause {
            Cause::Expired => Self::Expired,
            Cause::Revoked => Self::Revoked,
            Cause::Unavailable => Self::Unavailable,
            Cause::TooManyConnections => Self::TooManyConnections,
            _ => Self::Invalid,
        }
    }
}
