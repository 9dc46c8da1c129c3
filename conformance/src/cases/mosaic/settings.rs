//! The `[mosaic]` table of a description, and of a gateway's config.

use serde::Deserialize;

use crate::{
    context::Context,
    target::{Described, Secrets, Source},
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) users: Vec<MosaicUser>,
    pub(crate) tenant: Option<String>,
    pub(crate) own_ticks: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MosaicUser {
    pub(crate) id: i64,
    pub(crate) name: String,
    pub(crate) api_key: Option<String>,
    pub(crate) password: Option<String>,
    /// The suite may replace this user's key, change the password and back, and revoke them.
    #[serde(default)]
    pub(crate) disposable: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Table {
    tenant: Option<String>,
    users: Option<Vec<User>>,
    api_key: Option<Source>,
}

#[derive(Deserialize)]
struct User {
    id: i64,
    name: String,
    api_key: Option<Source>,
    #[serde(default)]
    disabled: bool,
}

impl Context {
    pub(in crate::cases) fn mosaic(&self) -> &Settings {
        self.settings().table()
    }
}

impl MosaicUser {
    /// A disposable user's key may have been replaced by an earlier run.
    pub(crate) fn lasting_key(&self) -> Option<&str> {
        self.api_key
            .as_deref()
            .filter(|_| !(self.disposable && self.password.is_some()))
    }
}

impl Described for Settings {
    type Gateway = Table;

    /// The file has only hashes of passwords, and no user of a real gateway is disposable.
    fn from_gateway(table: Table, secrets: &Secrets<'_>) -> Result<Self, String> {
        let user = |id, name, api_key| MosaicUser {
            id,
            name,
            api_key,
            password: None,
            disposable: false,
        };
        let mut users = Vec::new();
        if table.users.is_none() {
            users.push(user(
                1,
                "admin".to_owned(),
                secrets.find("mosaic.api_key", &table.api_key)?,
            ));
        }
        for entry in table
            .users
            .into_iter()
            .flatten()
            .filter(|entry| !entry.disabled)
        {
            let key = entry
                .api_key
                .map(|source| secrets.read("mosaic.users", &source));
            users.push(user(entry.id, entry.name, key.transpose()?));
        }
        Ok(Self {
            users,
            tenant: table.tenant,
            own_ticks: false,
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        self.users
            .iter()
            .flat_map(|user| [&user.api_key, &user.password])
            .collect()
    }
}
