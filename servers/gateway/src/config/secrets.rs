//! Finding a secret: in the config file, the environment, a file of its own or the data directory.

use std::fmt::Display;
use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use isogloss_core::Secret;
use serde::de::{Deserialize, Deserializer, Error};
use tempfile::NamedTempFile;
use toml::Value;

use super::Config;
use crate::text;

/// The version of the `secrets` directory.
const FORMAT: u32 = 1;

/// How a secret is written: `"text"`, `{ env = "NAME" }` or `{ file = "path" }`.
#[derive(Debug, Clone)]
pub(crate) enum SecretSource {
    Text(Secret),
    Env(String),
    File(PathBuf),
}

impl Config {
    /// The secret of `key`, such as `cozy.secret`. If the user gives none, it is generated once
    /// and kept in the data directory.
    pub(crate) fn secret(&self, key: &str, source: &Option<SecretSource>) -> Result<Secret> {
        if let Some(secret) = self.given_secret(key, source)? {
            return Ok(secret);
        }
        self.check_data_dir()?;
        let path = self.generated_secret_path(key);
        ensure!(
            self.generates_secrets || path.exists(),
            "there is no {}; give the gateway's own --config or --data-dir, or set {}",
            path.display(),
            variable_of(key)
        );
        if self.is_clustered() {
            tracing::warn!("`{key}` is generated, so other nodes will not know it; set it");
        }
        generated(&path)
    }

    /// The secret of `key`, from `source` or else from `ISOGLOSS_<KEY>` or `ISOGLOSS_<KEY>_FILE`.
    pub(crate) fn given_secret(
        &self,
        key: &str,
        source: &Option<SecretSource>,
    ) -> Result<Option<Secret>> {
        if let Some(source) = source {
            return self.read_secret(key, source).map(Some);
        }
        let variable = variable_of(key);
        let secret = if std::env::var_os(&variable).is_some() {
            from_env(&variable).context(variable)
        } else if let Some(path) = std::env::var_os(format!("{variable}_FILE")) {
            from_file(path.as_ref()).context(variable + "_FILE")
        } else {
            return Ok(None);
        };
        secret.map(Some).map_err(|problem| self.error(key, problem))
    }

    /// The secrets of a list, such as `cozy.previous_secrets`.
    pub(crate) fn secrets(&self, key: &str, sources: &[SecretSource]) -> Result<Vec<Secret>> {
        let read = |(index, source)| self.read_secret(&format!("{key}[{index}]"), source);
        sources.iter().enumerate().map(read).collect()
    }

    pub(crate) fn read_secret(&self, key: &str, source: &SecretSource) -> Result<Secret> {
        let secret = match source {
            SecretSource::Text(secret) => Ok(secret.clone()),
            SecretSource::Env(variable) => from_env(variable),
            SecretSource::File(path) => from_file(&self.path(path)),
        };
        secret.map_err(|problem| self.error(key, problem))
    }

    pub(crate) fn api_key(&self) -> Result<Secret> {
        let key = self.secret("api_key", &self.settings.api_key)?;
        let text = key.expose();
        if text.trim() != text || text.contains(char::is_control) {
            let problem = "must fit a header: one line, with no space at either end";
            return Err(self.error("api_key", problem));
        }
        Ok(key)
    }

    pub(crate) fn generated_secret_path(&self, key: &str) -> PathBuf {
        self.data_dir().join("secrets").join(key)
    }
}

impl<'de> Deserialize<'de> for SecretSource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let source = match Value::deserialize(deserializer)? {
            Value::String(text) if text.is_empty() => return Err(D::Error::custom("is empty")),
            Value::String(text) => Some(Self::Text(text.into())),
            Value::Table(table) if table.len() == 1 => {
                let member = |name| table.get(name).and_then(Value::as_str);
                let env = member("env").map(|name| Self::Env(name.into()));
                env.or(member("file").map(|path| Self::File(path.into())))
            }
            _ => None,
        };
        let forms = r#"expected a string in quotes, { env = "NAME" } or { file = "path" }"#;
        source.ok_or_else(|| D::Error::custom(forms))
    }
}

fn variable_of(key: &str) -> String {
    format!("ISOGLOSS_{}", key.to_uppercase().replace('.', "_"))
}

/// The error for a file that should hold a secret. What names no file may be the secret itself.
pub(crate) fn unreadable_secret(path: &Path, cause: impl Display) -> anyhow::Error {
    match path.exists() {
        true => anyhow!("cannot read {}: {cause}", path.display()),
        false => anyhow!("cannot read the file that it names: {cause}"),
    }
}

/// The error leaves out the variable's name, which may be the secret itself.
fn from_env(variable: &str) -> Result<Secret> {
    let text = std::env::var(variable).ok().filter(|text| !text.is_empty());
    text.map(Secret::from)
        .context("the environment variable is not set, or is empty")
}

fn from_file(path: &Path) -> Result<Secret> {
    let text = text::read(path).map_err(|error| unreadable_secret(path, error.root_cause()))?;
    let secret = text.trim_end_matches('\n');
    ensure!(!secret.is_empty(), "{} is empty", path.display());
    Ok(secret.into())
}

/// Takes no lock, so that `isogloss token` works before, during and after a server's run.
fn generated(path: &Path) -> Result<Secret> {
    let format = path.with_file_name("format");
    let cannot_write = || format!("cannot write {}", path.display());
    create_once(&format, &FORMAT.to_string()).with_context(cannot_write)?;
    let found = text::read(&format)?.trim().parse::<u32>();
    let found = found.with_context(|| format!("{} holds no version number", format.display()))?;
    ensure!(
        found <= FORMAT,
        "{} gives format version {found}, and this release reads up to {FORMAT}",
        format.display()
    );
    create_once(path, Secret::random().expose()).with_context(cannot_write)?;
    from_file(path)
}

/// Creates a file of mode 0600, whole or not at all. Of several processes, the first wins.
fn create_once(path: &Path, line: &str) -> io::Result<()> {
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
