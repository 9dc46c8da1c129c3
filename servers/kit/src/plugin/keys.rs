//! The keys of a dialect whose clients present JWTs.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use isogloss_core::Secret;
use isogloss_core::jwt::{Keyring, PublicKeys};
use parking_lot::Mutex;

use super::jwks::Jwks;
use crate::{Config, Error, SecretSource, Setup, files};

/// The values of a table's `secret` and `previous_secrets`, or of `public_key_file` or `jwks_url`
/// in their place.
#[derive(Debug)]
#[must_use]
pub struct Keys {
    secret: Option<SecretSource>,
    previous_secrets: Vec<SecretSource>,
    public_key_file: Option<PathBuf>,
    jwks_url: Option<String>,
}

impl Keys {
    pub(super) const NAMES: &[&str] =
        &["secret", "previous_secrets", "public_key_file", "jwks_url"];

    /// Takes `secret`, which signs and verifies. If the user gives no key at all, one is generated.
    pub fn new(secret: &Option<SecretSource>) -> Self {
        Self {
            secret: secret.clone(),
            previous_secrets: Vec::new(),
            public_key_file: None,
            jwks_url: None,
        }
    }

    /// Takes `previous_secrets`, which still verify during a rotation.
    pub fn previous_secrets(mut self, secrets: &[SecretSource]) -> Self {
        self.previous_secrets = secrets.into();
        self
    }

    /// Takes `public_key_file`: an identity provider's keys, in PEM form or as a JWKS.
    pub fn public_key_file(mut self, path: &Option<PathBuf>) -> Self {
        self.public_key_file.clone_from(path);
        self
    }

    /// Takes `jwks_url`, from which an identity provider's keys are [fetched](Keyring::fetched).
    pub fn jwks_url(mut self, url: &Option<String>) -> Self {
        self.jwks_url.clone_from(url);
        self
    }

    /// Whether tokens are another's to sign.
    pub(crate) fn are_public(&self) -> bool {
        self.public_key_file.is_some() || self.jwks_url.is_some()
    }

    fn of(config: &Config, table: &str) -> Result<Self, Error> {
        let keys = config.plugin(table)?.manifest().keys;
        keys.ok_or_else(|| Error::new(format!("the manifest of `{table}` has no keys")))
    }

    fn keyring(&self, config: &Config, table: &str) -> Result<Keyring, Error> {
        let key = |name: &str| format!("{table}.{name}");
        let (name, keyring) = match (&self.public_key_file, &self.jwks_url) {
            (None, None) => return self.secrets(config, table),
            (Some(path), None) => ("public_key_file", read_public(config, path)),
            (None, Some(url)) => ("jwks_url", Jwks::new(table, url).map(Keyring::fetched)),
            (Some(_), Some(_)) => {
                return Err(
                    config.error(&key("jwks_url"), "give it or `public_key_file`, not both")
                );
            }
        };
        let has_secret = config.given_secret(&key("secret"), &self.secret)?.is_some();
        if has_secret || !self.previous_secrets.is_empty() {
            let variable = config.program().variable(&key("secret"));
            let problem = format!(
                "takes the place of `secret`, `previous_secrets` and {variable}; remove those"
            );
            return Err(config.error(&key(name), problem));
        }
        keyring.map_err(|problem| config.error(&key(name), problem))
    }

    fn secrets(&self, config: &Config, table: &str) -> Result<Keyring, Error> {
        let check = |key: &str, secret: &Secret| {
            match PublicKeys::resembles(secret.expose()) {
            false => Ok(()),
            true => Err(config.error(
                key,
                format!("is a public key, with which anyone could sign tokens; put it in a file, and name that in `{table}.public_key_file`"),
            )),
        }
        };
        let key = format!("{table}.secret");
        let current = config.secret(&key, &self.secret)?;
        check(&key, &current)?;
        let key = format!("{table}.previous_secrets");
        let previous = config.secrets(&key, &self.previous_secrets)?;
        for (index, secret) in previous.iter().enumerate() {
            check(&format!("{key}[{index}]"), secret)?;
        }
        let keyring = Keyring::new(current.clone());
        keyring.replace(current, previous);
        Ok(keyring)
    }
}

impl Config {
    /// The [keys](crate::Manifest::keys) of the plug-in `table`, as they are now.
    pub fn keyring(&self, table: &str) -> Result<Keyring, Error> {
        Keys::of(self, table)?.keyring(self, table)
    }
}

impl Setup<'_> {
    /// The [keys](crate::Manifest::keys) of the plug-in `table`, which follow the config at each SIGHUP.
    pub fn keyring(&mut self, table: &'static str) -> Result<Keyring, Error> {
        let keys = Keys::of(self.config(), table)?;
        let keyring = keys.keyring(self.config(), table)?;
        if !self.is_trial() {
            keyring.prefetch();
        }
        let in_force = Arc::new((keyring.clone(), Mutex::new(keys.jwks_url)));
        self.on_reload(move |config| {
            let keys = Keys::of(config, table)?;
            let (fresh, in_force) = (keys.keyring(config, table)?, Arc::clone(&in_force));
            Ok(Box::new(move || {
                let (keyring, url) = &*in_force;
                let mut url = url.lock();
                // Keys that were fetched outlive a reload, which may come in an outage.
                if url.is_none() || *url != keys.jwks_url {
                    fresh.prefetch();
                    keyring.replace_with(&fresh);
                    *url = keys.jwks_url;
                }
            }))
        });
        Ok(keyring)
    }
}

fn read_public(config: &Config, path: &Path) -> Result<Keyring, Error> {
    if path.to_string_lossy().contains("-----BEGIN") {
        return Err(Error::new("expected the path of a file, not its content"));
    }
    let path = config.path(path);
    let keys = PublicKeys::parse(&files::read(&path)?);
    let keys = keys.map_err(|problem| Error::new(format!("{}: {problem}", path.display())))?;
    Ok(Keyring::public(keys))
}
