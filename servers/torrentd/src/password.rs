//! The one password of both protocols.

use std::env::{self, VarError};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use isogloss_core::Secret;
use isogloss_mosaic::PasswordHash;

use crate::store::DaemonRecord;

const VARIABLE: &str = "ISOGLOSS_PASSWORD";
const FILE: &str = "password";

pub(crate) fn find(data_dir: &Path) -> Result<Secret> {
    match env::var(VARIABLE) {
        Ok(password) if !password.is_empty() => return Ok(password.into()),
        Err(VarError::NotPresent) => {}
        _ => bail!("{VARIABLE} is empty, or not UTF-8"),
    }
    let path = data_dir.join(FILE);
    if !path.exists() {
        create(data_dir).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let bytes = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let text = String::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains('\0'));
    let text = text.with_context(|| format!("{} must be saved as UTF-8", path.display()))?;
    let password = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "{} is empty", path.display());
    Ok(password.into())
}

pub(crate) fn whereabouts(data_dir: &Path) -> String {
    match env::var_os(VARIABLE) {
        Some(_) => format!("in {VARIABLE}"),
        None => format!("in {}", data_dir.join(FILE).display()),
    }
}

/// The same hash for as long as the password is the same: a new one would reset a password that
/// was changed through Mosaic.
pub(crate) fn hash(password: &Secret, daemon: &mut DaemonRecord) -> PasswordHash {
    let stored = daemon.password_hash.parse::<PasswordHash>().ok();
    let stored = stored.filter(|hash| hash.matches(password.expose()));
    let hash = stored.unwrap_or_else(|| PasswordHash::new(password.expose()));
    daemon.password_hash = hash.as_str().into();
    hash
}

/// Makes the file whole or not at all, with mode 0600.
fn create(data_dir: &Path) -> io::Result<()> {
    // Hex, so that it needs no escaping in a URL and no command line takes it for an option.
    let password = hex::encode(&Secret::random().expose()[..24]);
    let mut file = tempfile::NamedTempFile::new_in(data_dir)?;
    writeln!(file, "{password}")?;
    file.as_file().sync_all()?;
    file.persist(data_dir.join(FILE))?;
    if cfg!(unix) {
        std::fs::File::open(data_dir)?.sync_all()?;
    }
    Ok(())
}
