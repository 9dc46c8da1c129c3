//! Files of text, and files that hold a secret.

use std::fmt::Display;
use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use isogloss_core::Secret;
use tempfile::NamedTempFile;

use crate::{Error, text};

/// Reads a secret, as [text](text::decode) and without its last line end. The error names the
/// path only if there is such a file: what names none may be the secret itself.
pub fn read_secret(path: &Path) -> Result<Secret, Error> {
    let text = decoded(path).map_err(|cause| unreadable_secret(path, cause))?;
    match text.trim_end_matches('\n') {
        "" => Err(Error::new(format!("{} is empty", path.display()))),
        secret => Ok(secret.into()),
    }
}

/// Creates a file of one line that only its owner can read, whole or not at all, unless it exists.
/// Of several processes, the first wins.
pub fn create_once(path: &Path, line: &str) -> io::Result<()> {
    let Some(directory) = path.parent().filter(|_| !path.exists()) else {
        return Ok(());
    };
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(directory)?;
    let mut file = NamedTempFile::new_in(directory)?;
    writeln!(file, "{line}")?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ if cfg!(unix) => File::open(directory)?.sync_all(),
        _ => Ok(()),
    }
}

pub(crate) fn read(path: &Path) -> Result<String, Error> {
    decoded(path).map_err(|cause| unreadable(path, cause))
}

pub(crate) fn unreadable(path: &Path, cause: impl Display) -> Error {
    Error::new(format!("cannot read {}: {cause}", path.display()))
}

pub(crate) fn unreadable_secret(path: &Path, cause: impl Display) -> Error {
    match path.exists() {
        true => unreadable(path, cause),
        false => Error::new(format!("cannot read the file that it names: {cause}")),
    }
}

fn decoded(path: &Path) -> Result<String, Error> {
    let bytes = std::fs::read(path).map_err(Error::new)?;
    Ok(text::decode(&bytes)?.into_owned())
}
