//! Why a command or a write failed.

use isogloss_core::http::StatusCode;
use isogloss_core::storage::StorageError;

use crate::wire::{ErrorKind, ErrorMessage, ServerMessage};

/// Why a command was not carried out. The client is sent the kind and the reason.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct CommandError {
    kind: ErrorKind,
    reason: String,
}

/// Why the table was not changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WriteError {
    /// Clients could not have parsed the result.
    #[error(transparent)]
    Invalid(#[from] InvalidResource),
    /// The change could not be stored.
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// A field that keeps a resource out of the table.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{field}` {problem}")]
pub struct InvalidResource {
    field: String,
    problem: String,
}

/// A reason may quote what a client sent, which can be megabytes long.
const MAX_QUOTE_BYTES: usize = 1200;

impl CommandError {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, reason: impl Into<String>) -> Self {
        let reason = shortened(reason.into());
        Self { kind, reason }
    }

    /// `INVALID_REQUEST`: the command makes no sense as it stands.
    pub fn invalid(reason: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidRequest, reason)
    }

    /// `PERMISSION_DENIED`: this server does not do that.
    pub fn denied(reason: impl Into<String>) -> Self {
        Self::new(ErrorKind::PermissionDenied, reason)
    }

    /// `TRANSFER_FAILED`: what was uploaded cannot be used.
    pub fn transfer_failed(reason: impl Into<String>) -> Self {
        Self::new(ErrorKind::TransferFailed, reason)
    }

    /// `SERVER_ERROR`: the client is not at fault.
    pub fn internal(reason: impl Into<String>) -> Self {
        Self::new(ErrorKind::ServerError, reason)
    }

    /// The kind.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn unknown(id: &str) -> Self {
        let reason = format!("unknown resource id {id}");
        Self::new(ErrorKind::UnknownResource, reason)
    }

    pub(crate) fn unsupported(action: &str) -> Self {
        Self::denied(format!("this server cannot {action}"))
    }

    pub(crate) fn into_message(self, serial: Option<u64>) -> ServerMessage {
        let Self { kind, reason } = self;
        ServerMessage::Error(ErrorMessage {
            kind,
            serial,
            reason,
        })
    }

    pub(crate) fn status(&self) -> StatusCode {
        match self.kind {
            ErrorKind::UnknownResource | ErrorKind::InvalidResource => StatusCode::NOT_FOUND,
            ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
            ErrorKind::ServerError => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}

impl From<WriteError> for CommandError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Invalid(invalid) => Self::invalid(invalid.to_string()),
            WriteError::Storage(error) => {
                tracing::error!(%error, "a Synapse command's change could not be stored");
                Self::internal("the change could not be stored")
            }
        }
    }
}

impl WriteError {
    pub(crate) fn into_storage(self) -> StorageError {
        match self {
            Self::Invalid(error) => StorageError::failed(error),
            Self::Storage(error) => error,
        }
    }
}

impl InvalidResource {
    pub(crate) fn new(field: &str, problem: impl Into<String>) -> Self {
        let (field, problem) = (shortened(field.to_owned()), problem.into());
        Self { field, problem }
    }

    /// The field's name.
    pub fn field(&self) -> &str {
        &self.field
    }
}

fn shortened(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(MAX_QUOTE_BYTES));
    text
}
