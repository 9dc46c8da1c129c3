//! Who a client is.

mod credential;
mod denial;
mod logins;
mod principal;
mod revocation;
mod secret;
mod times;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

pub use credential::{Credential, CredentialKind};
pub use denial::{Cause, Denial};
pub use principal::Principal;
pub use revocation::Revocation;
pub(crate) use revocation::{Epoch, Revocations};
pub use secret::Secret;
pub(crate) use times::{check_expiry, check_issue};

use crate::{Key, Unavailable};

/// Turns what a client presents into a [`Principal`].
///
/// Expiry and [revocations](crate::Hub::revoke) are applied to the result for you.
///
/// ```
/// # use isogloss_core::*;
/// struct OneKey(Secret);
///
/// #[async_trait]
/// impl Authenticator for OneKey {
///     async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
///         if self.0.matches(credential.secret().expose()) {
///             Ok(Principal::new("default", "alice").with_role("admin"))
///         } else {
///             Err(AuthError::Invalid)
///         }
///     }
/// }
/// ```
#[async_trait]
pub trait Authenticator: Send + Sync + 'static {
    /// Checks a credential. The caller waits as long as this takes, so bound any I/O in time.
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError>;

    /// Does [`authenticate`](Self::authenticate), and says exactly why a credential is refused.
    /// The hub calls this one, so implement it where you can tell the operator more.
    async fn examine(&self, credential: &Credential) -> Result<Principal, Denial> {
        Ok(self.authenticate(credential).await?)
    }

    /// Checks an open connection's credential again, at the dialect's interval, unless the
    /// principal is [settled](Principal::settled). A refusal, or another user, closes it.
    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        self.authenticate(credential).await
    }

    /// How long an open connection outlives revalidations that end in
    /// [`AuthError::Unavailable`]. Default: 5 minutes.
    fn grace(&self) -> Duration {
        Duration::from_secs(300)
    }
}

/// Lets several dialects share one authenticator.
#[async_trait]
impl<T: Authenticator + ?Sized> Authenticator for Arc<T> {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        T::authenticate(self, credential).await
    }

    async fn examine(&self, credential: &Credential) -> Result<Principal, Denial> {
        T::examine(self, credential).await
    }

    async fn revalidate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        T::revalidate(self, credential).await
    }

    fn grace(&self) -> Duration {
        T::grace(self)
    }
}

impl fmt::Debug for dyn Authenticator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Authenticator")
    }
}

/// Decides on a subscription that a principal's own permissions do not allow.
#[async_trait]
pub trait Authorizer: Send + Sync + 'static {
    /// Whether `principal` may subscribe to `key`. The client's later commands wait as long as
    /// this takes, so bound any I/O in time.
    async fn may_subscribe(&self, principal: &Principal, key: &Key) -> Result<bool, Unavailable>;
}

/// Lets several dialects share one authorizer.
#[async_trait]
impl<T: Authorizer + ?Sized> Authorizer for Arc<T> {
    async fn may_subscribe(&self, principal: &Principal, key: &Key) -> Result<bool, Unavailable> {
        T::may_subscribe(self, principal, key).await
    }
}

/// Why a client was not admitted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AuthError {
    /// The credential is malformed, forged or unknown.
    #[error("the credential is not valid")]
    Invalid,
    /// The credential was good once.
    #[error("the credential has expired")]
    Expired,
    /// The credential was withdrawn.
    #[error("the credential has been revoked")]
    Revoked,
    /// The credential could not be checked. Tell the client to try again, not that it is wrong.
    #[error("the credential cannot be checked now; try again")]
    Unavailable,
    /// The credential is good, but the user or the dialect is at its cap.
    #[error("too many connections")]
    TooManyConnections,
}

impl From<AuthError> for crate::CloseReason {
    fn from(error: AuthError) -> Self {
        match error {
            AuthError::Invalid => Self::Unauthorized,
            AuthError::Expired => Self::Expired,
            AuthError::Revoked => Self::Revoked,
            AuthError::Unavailable => Self::TryAgain,
            AuthError::TooManyConnections => Self::TooManyConnections,
        }
    }
}
