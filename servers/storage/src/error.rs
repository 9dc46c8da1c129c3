//! What can go wrong when opening a directory.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

/// Why a directory cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another process holds it.
    #[error("another process is using the data directory {}; stop it, or choose another directory", .0.display())]
    InUse(PathBuf),
    /// A later release wrote it. Nothing in it has been changed.
    #[error("the data directory {} has format version {found}, and this release reads up to {supported}", path.display())]
    #[non_exhaustive]
    NewerFormat {
        /// The directory.
        path: PathBuf,
        /// The stored version.
        found: u32,
        /// The newest version that is understood.
        supported: u32,
    },
    /// It cannot be read or written, or is damaged.
    #[error("cannot use {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// The directory, or the file in it.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
}

impl OpenError {
    pub(crate) fn is_lack_of_room(&self) -> bool {
        use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }
}
