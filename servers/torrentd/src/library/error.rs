//! Why a command fails. Only Synapse has commands, so the errors are its own.

use isogloss_synapse::CommandError;
use isogloss_synapse::wire::ErrorKind;

pub(crate) type Outcome<T = ()> = Result<T, CommandError>;

pub(super) fn invalid(error: anyhow::Error) -> CommandError {
    CommandError::invalid(format!("{error:#}"))
}

pub(super) fn unknown(id: &str) -> CommandError {
    CommandError::new(
        ErrorKind::UnknownResource,
        format!("unknown resource id {id}"),
    )
}
