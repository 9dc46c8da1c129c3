//! The secrets of a dialect whose clients present JWTs.

use isogloss_core::Secret;
use isogloss_core::jwt::Keyring;

use crate::{Config, Error, SecretSource, Setup};

/// The values of a table's `secret` and `previous_secrets`.
#[derive(Debug)]
#[must_use]
pub struct Keys {
    secret: Option<SecretSource>,
    previous_secrets: Vec<SecretSource>,
}

impl Keys {
    pub(super) const NAMES: &[&str] = &["secret", "previous_secrets"];

    /// Takes `secret`, which signs and verifies. If the user gives none, one is generated.
    pub fn new(secret: &Option<SecretSource>) -> Self {
        Self {
            secret: secret.clone(),
            previous_secrets: Vec::new(),
        }
    }

    /// Takes `previous_secrets`, which still verify during a rotation.
    pub fn previous_secrets(mut self, secrets: &[SecretSource]) -> Self {
        self.previous_secrets = secrets.into();
        self
    }
}

impl Config {
    /// The [keys](crate::Manifest::keys) of the plug-in `table`, as they are now.
    pub fn keyring(&self, table: &str) -> Result<Keyring, Error> {
        let (current, previous) = secrets(self, table)?;
        let keyring = Keyring::new(current.clone());
        keyring.replace(current, previous);
        Ok(keyring)
    }
}

impl Setup<'_> {
    /// The [keys](crate::Manifest::keys) of the plug-in `table`, which follow the config at each SIGHUP.
    pub fn keyring(&mut self, table: &'static str) -> Result<Keyring, Error> {
        let keyring = self.config().keyring(table)?;
        let serving = keyring.clone();
        self.on_reload(move |fresh| {
            let (keyring, (current, previous)) = (serving.clone(), secrets(fresh, table)?);
            Ok(Box::new(move || keyring.replace(current, previous)))
        });
        Ok(keyring)
    }
}

fn secrets(config: &Config, table: &str) -> Result<(Secret, Vec<Secret>), Error> {
    let keys = config.plugin(table)?.manifest().keys;
    let keys = keys.ok_or_else(|| Error::new(format!("the manifest of `{table}` has no keys")))?;
    Ok((
        config.secret(&format!("{table}.secret"), &keys.secret)?,
        config.secrets(&format!("{table}.previous_secrets"), &keys.previous_secrets)?,
    ))
}
