//! The entries of `mosaic.users`.

use isogloss_core::Secret;
use isogloss_kit::{Config, Error, SecretSource};
use isogloss_mosaic::{PasswordHash, User};
use serde::Deserialize;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct UserEntry {
    pub(super) id: i64,
    pub(super) name: String,
    #[serde(default)]
    role: Role,
    pub(super) api_key: Option<SecretSource>,
    password_hash: Option<SecretSource>,
    #[serde(default)]
    pub(super) disabled: bool,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    Admin,
    #[default]
    User,
}

impl UserEntry {
    pub(super) fn key(&self, config: &Config, index: usize) -> Result<Option<Secret>, Error> {
        let read = |source| config.read_secret(&format!("mosaic.users[{index}].api_key"), source);
        self.api_key.as_ref().map(read).transpose()
    }

    pub(super) fn user(&self, config: &Config, index: usize) -> Result<User, Error> {
        let mut user = User::new(self.id, &self.name)
            .with_admin(self.role == Role::Admin)
            .with_disabled(self.disabled);
        if let Some(key) = self.key(config, index)? {
            user = user.with_api_key(key);
        }
        if let Some(source) = &self.password_hash {
            let key = format!("mosaic.users[{index}].password_hash");
            let unreadable =
                |error| config.error(&key, format!("{error}; `isogloss hash-password` makes one"));
            let hash = config
                .read_secret(&key, source)?
                .expose()
                .parse::<PasswordHash>();
            user = user.with_password(hash.map_err(unreadable)?);
        }
        Ok(user)
    }
}
