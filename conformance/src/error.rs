use std::path::PathBuf;

/// Why the suite could not be set up. What a server does wrong is in the [`Report`](crate::Report).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The name is not that of a dialect.
    #[error("unknown dialect `{0}`: expected one of {names}", names = crate::Dialect::names())]
    UnknownDialect(String),
    /// A URL cannot be used.
    #[error("unusable URL: {0}")]
    Url(&'static str),
    /// A file cannot be read, or says something invalid.
    #[error("{}: {problem}", path.display())]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// A target's description is invalid.
    #[error("{0}")]
    Target(String),
}
