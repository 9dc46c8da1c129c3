//! The secrets of a dialect whose clients present JWTs.

use anyhow::{Context, Result};
use isogloss_core::Secret;
use isogloss_core::jwt::Keyring;

use crate::config::{Config, SecretSource, Settings};
use crate::server::Setup;

/// Finds a table's `secret` and `previous_secrets`.
pub(super) struct Keys {
    pub(super) table: &'static str,
    pub(super) find: fn(&Settings) -> Option<Sources<'_>>,
}

pub(super) type Sources<'a> = (&'a Option<SecretSource>, &'a [SecretSource]);

impl Keys {
    pub(super) fn load(&self, config: &Config) -> Result<Keyring> {
        let (current, previous) = self.secrets(config)?;
        let keyring = Keyring::new(current.clone());
        keyring.replace(current, previous);
        Ok(keyring)
    }

    /// A keyring that follows the config at each SIGHUP.
    pub(super) fn live(self, setup: &mut Setup<'_>) -> Result<Keyring> {
        let keyring = self.load(setup.config)?;
        let serving = keyring.clone();
        setup.on_reload(move |fresh| {
            let (keyring, (current, previous)) = (serving.clone(), self.secrets(fresh)?);
            Ok(Box::new(move || keyring.replace(current, previous)))
        });
        Ok(keyring)
    }

    fn secrets(&self, config: &Config) -> Result<(Secret, Vec<Secret>)> {
        let table = self.table;
        let (current, previous) = (self.find)(&config.settings)
            .with_context(|| format!("removing [{table}] takes a restart"))?;
        Ok((
            config.secret(&format!("{table}.secret"), current)?,
            config.secrets(&format!("{table}.previous_secrets"), previous)?,
        ))
    }
}
