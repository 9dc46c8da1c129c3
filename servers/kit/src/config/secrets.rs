//! Finding a secret: in the config file, the environment, a file of its own or the data directory.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use isogloss_core::Secret;
use serde::de::{Deserialize, Deserializer, Error as _};
use toml::Value;

use super::Config;
use crate::{Error, files};

/// The version of the `secrets` directory.
const FORMAT: u32 = 1;

/// How a secret is written: `"text"`, `{ env = "NAME" }` or `{ file = "path" }`.
#[derive(Debug, Clone)]
pub struct SecretSource(Source);

#[derive(Debug, Clone)]
enum Source {
    Text(Secret),
    Env(String),
    File(PathBuf),
}

/// What is done about a secret that is neither given nor generated yet.
pub(super) enum WhenMissing {
    Generate,
    Fail,
    /// One is made up, and not stored.
    Pretend,
}

/// A secret's value in the file. Its name tells [`Shape`](super::Shape) that it is one.
#[derive(serde::Deserialize)]
#[serde(rename = "secret")]
pub(crate) struct Written(pub(crate) Value);

pub(super) const SECRET_TYPE: &str = "secret";

impl Config {
    /// The secret of `key`, such as `chat.secret`. If the user gives none, it is generated once
    /// and kept in the data directory.
    pub fn secret(&self, key: &str, source: &Option<SecretSource>) -> Result<Secret, Error> {
        if let Some(secret) = self.given_secret(key, source)? {
            return Ok(secret);
        }
        self.check_data_dir()?;
        let path = self.generated_secret_path(key);
        if matches!(self.when_missing, WhenMissing::Fail) && !path.exists() {
            return Err(Error::new(format!(
                "there is no {}; give the gateway's own --config or --data-dir, or set {}",
                path.display(),
                self.program().variable(key)
            )));
        }
        if self.is_clustered() {
            tracing::warn!("`{key}` is generated, so other nodes will not know it; set it");
        }
        if matches!(self.when_missing, WhenMissing::Pretend) && !path.exists() {
            let format = path.with_file_name("format");
            if format.exists() {
                check_format(&format).map_err(Error::new)?;
            }
            return Ok(Secret::random());
        }
        generated(&path).map_err(Error::new)
    }

    /// The secret of `key`, from `source` or else from `<PROGRAM>_<KEY>` or `<PROGRAM>_<KEY>_FILE`.
    pub fn given_secret(
        &self,
        key: &str,
        source: &Option<SecretSource>,
    ) -> Result<Option<Secret>, Error> {
        if let Some(source) = source {
            return self.read_secret(key, source).map(Some);
        }
        let variable = self.program().variable(key);
        let secret = if std::env::var_os(&variable).is_some() {
            from_env(&variable).context(variable)
        } else if let Some(path) = std::env::var_os(format!("{variable}_FILE")) {
            files::read_secret(path.as_ref()).context(variable + "_FILE")
        } else {
            return Ok(None);
        };
        secret.map(Some).map_err(|problem| self.error(key, problem))
    }

    /// The secrets of a list, such as `chat.previous_secrets`.
    pub fn secrets(&self, key: &str, sources: &[SecretSource]) -> Result<Vec<Secret>, Error> {
        let read = |(index, source)| self.read_secret(&format!("{key}[{index}]"), source);
        sources.iter().enumerate().map(read).collect()
    }

    /// A secret that must be given, such as one in an entry of a list.
    pub fn read_secret(&self, key: &str, source: &SecretSource) -> Result<Secret, Error> {
        let secret = match &source.0 {
            Source::Text(secret) => Ok(secret.clone()),
            Source::Env(variable) => from_env(variable),
            Source::File(path) => files::read_secret(&self.path(path)),
        };
        secret.map_err(|problem| self.error(key, problem))
    }

    pub(crate) fn api_key(&self) -> Result<Secret, Error> {
        let key = self.secret("api_key", &self.settings.api_key)?;
        let text = key.expose();
        if text.trim() != text || text.contains(char::is_control) {
            let problem = "must fit a header: one line, with no space at either end";
            return Err(self.error("api_key", problem));
        }
        Ok(key)
    }

    pub(crate) fn generated_secret_path(&self, key: &str) -> PathBuf {
        let data_dir = self.secrets_of.as_deref().unwrap_or(self.data_dir());
        data_dir.join("secrets").join(key)
    }
}

impl<'de> Deserialize<'de> for SecretSource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let source = match Written::deserialize(deserializer)?.0 {
            Value::String(text) => {
                let secret = without_line_end(&text).ok_or_else(|| D::Error::custom("is empty"))?;
                Some(Source::Text(secret))
            }
            Value::Table(table) if table.len() == 1 => {
                let member = |name| table.get(name).and_then(Value::as_str);
                let env = member("env").map(|name| Source::Env(name.into()));
                env.or(member("file").map(|path| Source::File(path.into())))
            }
            _ => None,
        };
        let forms = r#"expected a string in quotes, { env = "NAME" } or { file = "path" }"#;
        source.map(Self).ok_or_else(|| D::Error::custom(forms))
    }
}

/// The error leaves out the variable's name, which may be the secret itself.
fn from_env(variable: &str) -> Result<Secret, Error> {
    let text = std::env::var(variable).unwrap_or_default();
    without_line_end(&text)
        .ok_or_else(|| Error::new("the environment variable is not set, or is empty"))
}

/// A last line end is no part of a secret, wherever it is written. `None` if nothing else is there.
fn without_line_end(text: &str) -> Option<Secret> {
    let text = text.trim_end_matches(['\r', '\n']);
    (!text.is_empty()).then(|| text.into())
}

/// Takes no lock, so that `token` works before, during and after a server's run.
fn generated(path: &Path) -> anyhow::Result<Secret> {
    let format = path.with_file_name("format");
    let cannot_write = || format!("cannot write {}", path.display());
    files::create_once(&format, &FORMAT.to_string()).with_context(cannot_write)?;
    check_format(&format)?;
    files::create_once(path, Secret::random().expose()).with_context(cannot_write)?;
    Ok(files::read_secret(path)?)
}

fn check_format(format: &Path) -> anyhow::Result<()> {
    let found = files::read(format)?.trim().parse::<u32>();
    let found = found.with_context(|| format!("{} holds no version number", format.display()))?;
    ensure!(
        found <= FORMAT,
        "{} gives format version {found}, and this release reads up to {FORMAT}",
        format.display()
    );
    Ok(())
}
