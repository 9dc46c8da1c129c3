//! Describes an isogloss gateway by its config file. Keys that the suite has no use for are ignored.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{
    file,
    settings::{self, HookSettings, MosaicUser, Settings},
};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    api_key: Option<String>,
    tls: Tls,
    cozy: Dialect,
    freesdn: Dialect,
    mosaic: Dialect,
    synapse: Dialect,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Tls {
    cert: Option<PathBuf>,
    client_certificates: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Dialect {
    secret: Option<String>,
    password: Option<String>,
    tenant: Option<String>,
    users: Vec<User>,
}

#[derive(Deserialize)]
struct User {
    id: i64,
    name: String,
    api_key: Option<String>,
}

pub(super) fn describe(text: &str, _directory: &Path) -> Result<Settings, String> {
    let Config {
        api_key,
        tls,
        cozy,
        freesdn,
        mosaic,
        synapse,
    } = file::parse(text)?;
    let hook = |route: &str| {
        let url = Some(format!("/_isogloss/{route}"));
        api_key.clone().map(|key| HookSettings {
            url,
            bearer: Some(key),
            command: None,
        })
    };
    let user = |User { id, name, api_key }| MosaicUser {
        id,
        name,
        api_key,
        password: None,
        disposable: false,
    };
    Ok(Settings {
        enforce_choices: true,
        events: hook("publish"),
        revoke: hook("revoke"),
        tls: settings::Tls {
            certificate: tls.cert,
            client_certificates: tls.client_certificates,
        },
        cozy: settings::Cozy {
            secret: cozy.secret,
            ..Default::default()
        },
        freesdn: settings::FreeSdn {
            secret: freesdn.secret,
            ..Default::default()
        },
        mosaic: settings::Mosaic {
            users: mosaic.users.into_iter().map(user).collect(),
            tenant: mosaic.tenant,
            own_ticks: false,
        },
        synapse: settings::Synapse {
            password: synapse.password,
            tenant: synapse.tenant,
            commands: Some(false),
        },
    })
}
