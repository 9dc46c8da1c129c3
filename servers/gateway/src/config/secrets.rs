//! Finding a secret: in the config file, the environment, a file of its own or the data directory.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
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
        match self.given_secret(key, source)? {
            Some(secret) => Ok(secret),
            None if !self.generates_secrets && !self.generated_secret_path(key).exists() => bail!(
                "there is no {}; give the gateway's own --config or --data-dir, or set {}",
                self.generated_secret_path(key).display(),
                variable_of(key)
            ),
            None => {
                if self.is_clustered() {
                    tracing::warn!("`{key}` is generated, so other nodes will not know it; set it");
                }
                generated(&self.generated_secret_path(key))
            }
        }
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
            from_env(&variable)
        } else if let Some(path) = std::env::var_os(variable + "_FILE") {
            from_file(path.as_ref())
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

fn from_env(variable: &str) -> Result<Secret> {
    // What is not spelt like a variable's name may be the secret itself.
    let is_name = variable
        .bytes()
        .all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'));
    let shown = if is_name { variable } else { "that it names" };
    let text = std::env::var(variable).ok().filter(|text| !text.is_empty());
    text.map(Secret::from)
        .ok_or_else(|| anyhow!("the environment variable {shown} is not set, or is empty"))
}

fn from_file(path: &Path) -> Result<Secret> {
    let text = text::read(path)?;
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
