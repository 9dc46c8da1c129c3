//! The one password of both protocols.

use std::env::{self, VarError};
use std::path::Path;

use anyhow::{Context, Result, bail};
use isogloss_core::Secret;
use isogloss_kit::{Config, files};
use isogloss_mosaic::PasswordHash;

use crate::store::DaemonRecord;

const VARIABLE: &str = "ISOGLOSS_PASSWORD";
const FILE: &str = "password";

pub(crate) fn find(config: &Config) -> Result<Secret> {
    // A line end is no part of it, as in a file.
    match env::var(VARIABLE)
        .as_deref()
        .map(|text| text.trim_end_matches(['\r', '\n']))
    {
        Ok(password) if !password.is_empty() => return Ok(password.into()),
        Err(VarError::NotPresent) => {}
        _ => bail!("{VARIABLE} is empty, or not UTF-8"),
    }
    let path = config.data_dir().join(FILE);
    // Hex, so that it needs no escaping in a URL and no command line takes it for an option.
    let fresh = hex::encode(&Secret::random().expose()[..24]);
    files::create_once(&path, &fresh)
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(files::read_secret(&path)?)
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
