//! Finding a gateway's secrets where it does.

use std::{
    env,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use super::file;

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = r#"expected a string, { env = "NAME" } or { file = "path" }"#
)]
pub(crate) enum Source {
    Text(String),
    Env { env: String },
    File { file: PathBuf },
}

pub(crate) struct Secrets<'a> {
    pub(super) directory: &'a Path,
    pub(super) data_dir: PathBuf,
}

impl Secrets<'_> {
    /// Looks in the file, the environment, and the data directory.
    pub(crate) fn find(
        &self,
        key: &str,
        source: &Option<Source>,
    ) -> Result<Option<String>, String> {
        let variable = format!("ISOGLOSS_{}", key.to_uppercase().replace('.', "_"));
        let generated = self.data_dir.join("secrets").join(key);
        match (source, env::var(&variable), env::var_os(variable + "_FILE")) {
            (Some(source), ..) => self.read(key, source).map(Some),
            (_, Ok(secret), _) => Ok(Some(secret)),
            (.., Some(path)) => from_file(key, path.as_ref()).map(Some),
            _ => generated
                .exists()
                .then(|| from_file(key, &generated))
                .transpose(),
        }
    }

    pub(crate) fn read(&self, key: &str, source: &Source) -> Result<String, String> {
        match source {
            Source::Text(secret) => Ok(secret.clone()),
            Source::Env { env } => {
                env::var(env).map_err(|_| format!("`{key}`: its environment variable is not set"))
            }
            Source::File { file } => from_file(key, &self.directory.join(file)),
        }
    }
}

fn from_file(key: &str, path: &Path) -> Result<String, String> {
    let text =
        file::read(path).map_err(|problem| format!("`{key}`: {}: {problem}", path.display()))?;
    Ok(text.trim_end_matches(['\r', '\n']).to_owned())
}
