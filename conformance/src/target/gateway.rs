//! Describes an isogloss gateway by its config file. Keys that the suite has no use for are ignored.

use std::{
    env,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use super::{
    Secrets, Source, file,
    settings::{self, ControlAddress, HookSettings, Settings},
};
use crate::Dialect;

pub(super) fn describe(text: &str, directory: &Path) -> Result<Settings, String> {
    let mut document = file::Document::parse(text)?;
    let tables = Dialect::tables().map(|(name, reader)| (document.take(name), reader));
    let tables: Vec<_> = tables.collect();
    let config: Config = document.read()?;
    let in_file = || {
        directory.join(
            config
                .data_dir
                .as_deref()
                .unwrap_or("isogloss-data".as_ref()),
        )
    };
    let data_dir = env::var_os("ISOGLOSS_DATA_DIR").map_or_else(in_file, PathBuf::from);
    let secrets = Secrets {
        directory,
        data_dir,
    };

    let api_key = secrets.find("api_key", &config.api_key)?;
    let hook = |route: &str| {
        let url = Some(format!("/_isogloss/{route}"));
        api_key.clone().map(|key| HookSettings {
            url,
            bearer: Some(key),
            command: None,
        })
    };
    let control_tls = config
        .control
        .as_ref()
        .and_then(|control| control.tls.as_ref());
    let listeners = config
        .listeners
        .iter()
        .filter_map(|listener| listener.tls.as_ref());
    let tls: Vec<_> = config.tls.iter().chain(listeners).collect();
    Ok(Settings {
        enforce_choices: true,
        directory: directory.to_owned(),
        events: hook("publish"),
        revoke: hook("revoke"),
        control: config.control.as_ref().map(|control| ControlAddress {
            listen: control.listen.clone(),
            secure: control_tls.is_some(),
        }),
        tls: settings::Tls {
            certificates: tls
                .iter()
                .copied()
                .chain(control_tls)
                .map(|it| it.cert.clone())
                .collect(),
            client_certificates: !tls.is_empty() && tls.iter().all(|it| it.client_certificates),
        },
        tables: (tables.into_iter())
            .map(|(table, reader)| (reader.from_gateway)(table, &secrets))
            .collect::<Result<_, _>>()?,
    })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    data_dir: Option<PathBuf>,
    api_key: Option<Source>,
    tls: Option<Tls>,
    listeners: Vec<Listener>,
    control: Option<Listener>,
}

#[derive(Deserialize)]
struct Listener {
    listen: String,
    tls: Option<Tls>,
}

#[derive(Deserialize)]
struct Tls {
    cert: PathBuf,
    #[serde(default)]
    client_certificates: bool,
}
