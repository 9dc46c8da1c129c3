//! The one error of the public API.

use std::fmt::{self, Display};

/// A failure, in words for the operator. It never shows a secret.
#[derive(Debug, Clone)]
pub struct Error(String);

impl Error {
    /// Keeps the causes too, where `problem` shows them.
    pub(crate) fn new(problem: impl Display) -> Self {
        Self(format!("{problem:#}"))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}
