//! The operator's say in who may do what.

use isogloss_core::http::Client;

use crate::wire::{QueryCode, SubmissionCode};
use crate::{Filter, Record};

/// Decides which requests a relay serves. Every method allows by default, and must be quick.
///
/// ```
/// use isogloss_core::http::Client;
/// use isogloss_record::{Record, RecordPolicy, Rejection};
///
/// struct NoAnonymousWriters;
///
/// impl RecordPolicy for NoAnonymousWriters {
///     fn submission(&self, client: &Client, _: &Record) -> Result<(), Rejection> {
///         client.public_key().map(drop).ok_or(Rejection::NeedsAuthentication)
///     }
/// }
/// ```
pub trait RecordPolicy: Send + Sync + 'static {
    /// Asked before any work is spent on a Get, Query, Subscribe or Submission. A ban given here
    /// also ends the connection's open queries.
    fn admit(&self, client: &Client) -> Result<(), Rejection> {
        let _ = client;
        Ok(())
    }

    /// Asked before [`admit`](Self::admit), and about every connection at
    /// [`Relay::enforce_bans`](crate::Relay::enforce_bans), so it must not count as a request.
    /// A refusal ends the connection's open queries.
    fn standing(&self, client: &Client) -> Result<(), Rejection> {
        let _ = client;
        Ok(())
    }

    /// Asked about a Query or Subscribe. A `limit` of 0 asks for all stored matches.
    fn query(&self, client: &Client, filter: &Filter, limit: u32) -> Result<(), Rejection> {
        let _ = (client, filter, limit);
        Ok(())
    }

    /// Asked about a valid record, before it is stored or delivered.
    fn submission(&self, client: &Client, record: &Record) -> Result<(), Rejection> {
        let _ = (client, record);
        Ok(())
    }
}

/// The policy of a relay that was given none.
pub(crate) struct AllowAll;

impl RecordPolicy for AllowAll {}

/// Why a [`RecordPolicy`] refuses. One that has no code for the request at hand is sent as OTHER.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejection {
    /// The query asks for too much.
    TooOpen,
    /// The client has sent too much lately.
    TooFast,
    /// The client is banned for a time.
    TemporaryBan,
    /// The client is banned for good.
    PermanentBan,
    /// The submission needs a client certificate.
    NeedsAuthentication,
    /// The submission needs a right that the client lacks.
    NeedsAuthorization,
    /// None of the above.
    Other,
}

impl From<Rejection> for QueryCode {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::TooOpen => Self::REJECTED_TOO_OPEN,
            Rejection::TooFast => Self::REJECTED_TOO_FAST,
            Rejection::TemporaryBan => Self::REJECTED_TEMP_BANNED,
            Rejection::PermanentBan => Self::REJECTED_PERM_BANNED,
            Rejection::NeedsAuthentication | Rejection::NeedsAuthorization | Rejection::Other => {
                Self::OTHER
            }
        }
    }
}

impl From<Rejection> for SubmissionCode {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::TooFast => Self::REJECTED_TOO_FAST,
            Rejection::TemporaryBan => Self::REJECTED_TEMP_BANNED,
            Rejection::PermanentBan => Self::REJECTED_PERM_BANNED,
            Rejection::NeedsAuthentication => Self::REJECTED_REQUIRES_AUTHN,
            Rejection::NeedsAuthorization => Self::REJECTED_REQUIRES_AUTHZ,
            Rejection::TooOpen | Rejection::Other => Self::OTHER,
        }
    }
}
