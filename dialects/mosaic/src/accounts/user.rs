//! A user, as the application describes one.

use std::collections::HashMap;

use isogloss_core::Secret;

use crate::{PasswordHash, SetupError};

/// Someone who may connect.
///
/// The key and password given here are the first ones. Once the user has rotated or changed
/// them, the stored ones count, until different ones are given here: that is how to reset them.
#[derive(Debug, Clone)]
#[must_use]
pub struct User {
    pub(crate) id: i64,
    pub(crate) name: String,
    pub(crate) is_admin: bool,
    pub(crate) is_disabled: bool,
    pub(super) api_key: Option<Secret>,
    pub(super) password: Option<PasswordHash>,
}

impl User {
    /// A user of the role `user`, with no way in yet. Events are addressed to `id`, in decimal.
    pub fn new(id: i64, name: impl Into<String>) -> Self {
        Self {
            id,
            name: name.into(),
            is_admin: false,
            is_disabled: false,
            api_key: None,
            password: None,
        }
    }

    /// Gives or takes the role `admin`.
    pub fn with_admin(mut self, is_admin: bool) -> Self {
        self.is_admin = is_admin;
        self
    }

    /// Keeps the user out, whatever they present.
    pub fn with_disabled(mut self, is_disabled: bool) -> Self {
        self.is_disabled = is_disabled;
        self
    }

    /// Lets the user in by `Authorization: Bearer <key>`.
    pub fn with_api_key(mut self, key: impl Into<Secret>) -> Self {
        self.api_key = Some(key.into());
        self
    }

    /// Lets the user log in.
    pub fn with_password(mut self, hash: PasswordHash) -> Self {
        self.password = Some(hash);
        self
    }

    /// Checks that users can be served together, as is done when they are given to the dialect.
    pub fn validate(users: &[Self]) -> Result<(), SetupError> {
        let mut owners = HashMap::new();
        for user in users {
            let key = user.api_key.as_ref().map(Secret::expose);
            if key.is_some_and(|key| key.is_empty() || key.trim() != key) {
                return Err(SetupError::UnusableKey(user.id));
            }
            let unique = [("id", user.id.to_string()), ("name", user.name.clone())];
            for (field, value) in unique
                .into_iter()
                .chain(key.map(|key| ("api_key", key.into())))
            {
                if let Some(first) = owners.insert((field, value), user.id) {
                    return Err(SetupError::SameUser {
                        field,
                        first,
                        second: user.id,
                    });
                }
            }
        }
        Ok(())
    }

    pub(crate) fn role(&self) -> &'static str {
        if self.is_admin { "admin" } else { "user" }
    }
}
