//! Errors of setting up, and of the HTTP routes.

use std::time::Duration;

use isogloss_core::AuthError;
use isogloss_core::http::{self, Refusal, Response, StatusCode, header};
use isogloss_core::storage::StorageError;

/// Why users or topics cannot be served.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// Two users cannot be told apart.
    #[error("users {first} and {second} have the same `{field}`")]
    #[non_exhaustive]
    SameUser {
        /// `id`, `name` or `api_key`.
        field: &'static str,
        /// The id of one.
        first: i64,
        /// The id of the other.
        second: i64,
    },
    /// A user's API key is one that no client could present.
    #[error("the `api_key` of user {0} is empty, or starts or ends with white space")]
    UnusableKey(i64),
    /// A password hash cannot be read.
    #[error("a password hash must be an Argon2 PHC string, which starts with `$argon2id$`")]
    PasswordHash,
    /// A topic is one that no event can have.
    #[error("a topic must be 1 to 1024 bytes long")]
    Topic,
    /// The hub's storage failed.
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// A route's refusal. It becomes `{"error":"<text>"}`, and the web front end shows the text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text}")]
pub struct ApiError {
    status: StatusCode,
    text: String,
    retry_after: Option<Duration>,
}

impl ApiError {
    /// An error with this status and text.
    pub fn new(status: StatusCode, text: impl Into<String>) -> Self {
        Self {
            status,
            text: text.into(),
            retry_after: None,
        }
    }

    /// The status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub(crate) fn too_many(text: &str, retry_after: Duration) -> Self {
        Self {
            retry_after: Some(retry_after),
            ..Self::new(StatusCode::TOO_MANY_REQUESTS, text)
        }
    }
}

impl From<AuthError> for ApiError {
    fn from(error: AuthError) -> Self {
        match error {
            AuthError::Unavailable | AuthError::TooManyConnections => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string())
            }
            _ => Self::new(StatusCode::UNAUTHORIZED, "unauthorized"),
        }
    }
}

/// Logs the cause, which is no business of the client's.
impl From<StorageError> for ApiError {
    fn from(error: StorageError) -> Self {
        tracing::error!(%error, "a Mosaic request could not be stored");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the change could not be stored; try again",
        )
    }
}

impl From<ApiError> for Response {
    fn from(error: ApiError) -> Self {
        let mut response = http::json(error.status, &serde_json::json!({ "error": error.text }));
        if let Some(wait) = error.retry_after {
            let seconds = wait.as_secs().max(1);
            response
                .headers_mut()
                .insert(header::RETRY_AFTER, seconds.into());
        }
        response
    }
}

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        Response::from(error).into()
    }
}
