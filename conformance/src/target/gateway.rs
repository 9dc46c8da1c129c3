//! Describes an isogloss gateway by its config file. Keys that the suite has no use for are ignored.

use std::{
    collections::BTreeMap,
    env,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use super::{
    file,
    settings::{self, ControlAddress, HookSettings, MosaicUser, Settings},
};

/// Where the config lists no sites, any id is one.
const SITES: [&str; 2] = [
    "00000000-0000-4000-8000-00000000000a",
    "00000000-0000-4000-8000-00000000000b",
];

pub(super) fn describe(text: &str, directory: &Path) -> Result<Settings, String> {
    let config: Config = file::parse(text)?;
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
        cozy: config.cozy.describe(&secrets)?,
        freesdn: config.freesdn.describe(&secrets)?,
        mosaic: config.mosaic.describe(&secrets)?,
        synapse: config.synapse.describe(&secrets)?,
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
    cozy: Cozy,
    freesdn: FreeSdn,
    mosaic: Mosaic,
    synapse: Synapse,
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

#[derive(Default, Deserialize)]
#[serde(default)]
struct Cozy {
    secret: Option<Source>,
    hosts: BTreeMap<String, String>,
}

impl Cozy {
    fn describe(self, secrets: &Secrets<'_>) -> Result<settings::Cozy, String> {
        // `*` sorts first, so it is taken only where no host is named.
        let (host, tenant) = self.hosts.into_iter().next_back().unzip();
        let secret = secrets.find("cozy.secret", &self.secret)?;
        Ok(settings::Cozy {
            secret,
            token: None,
            host: host.filter(|host| host != "*"),
            tenant,
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct FreeSdn {
    secret: Option<Source>,
    origins: Vec<String>,
    sites: BTreeMap<String, Vec<String>>,
    connections: Option<usize>,
    connections_per_user: Option<usize>,
    subscriptions: Option<usize>,
    messages_per_second: Option<usize>,
}

impl FreeSdn {
    fn describe(self, secrets: &Secrets<'_>) -> Result<settings::FreeSdn, String> {
        let pair = |(tenant, sites): (&String, &Vec<_>)| {
            Some((tenant.clone(), sites.first_chunk()?.clone()))
        };
        let (organization, sites) = self.sites.iter().find_map(pair).unzip();
        Ok(settings::FreeSdn {
            secret: secrets.find("freesdn.secret", &self.secret)?,
            token: None,
            organization,
            users: Vec::new(),
            sites: sites.or(self.sites.is_empty().then(|| SITES.map(str::to_owned))),
            grants_claim: Some("site_grants".to_owned()),
            allowed_origin: self.origins.into_iter().next(),
            max_connections: self.connections,
            max_connections_per_user: self.connections_per_user,
            max_subscriptions: self.subscriptions,
            messages_per_second: self.messages_per_second,
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Mosaic {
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

impl Mosaic {
    /// The file has only hashes of passwords, and no user of a real gateway is disposable.
    fn describe(self, secrets: &Secrets<'_>) -> Result<settings::Mosaic, String> {
        let user = |id, name, api_key| MosaicUser {
            id,
            name,
            api_key,
            password: None,
            disposable: false,
        };
        let mut users = Vec::new();
        if self.users.is_none() {
            users.push(user(
                1,
                "admin".to_owned(),
                secrets.find("mosaic.api_key", &self.api_key)?,
            ));
        }
        for entry in self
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
        Ok(settings::Mosaic {
            users,
            tenant: self.tenant,
            own_ticks: false,
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Synapse {
    password: Option<Source>,
    open: bool,
    command_callback: bool,
    tenant: Option<String>,
}

impl Synapse {
    fn describe(self, secrets: &Secrets<'_>) -> Result<settings::Synapse, String> {
        Ok(settings::Synapse {
            password: secrets
                .find("synapse.password", &self.password)?
                .filter(|_| !self.open),
            tenant: self.tenant,
            // What a backend does with commands is not in the file.
            commands: (!self.command_callback).then_some(false),
        })
    }
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = r#"expected a string, { env = "NAME" } or { file = "path" }"#
)]
enum Source {
    Text(String),
    Env { env: String },
    File { file: PathBuf },
}

/// Finds secrets where the gateway does.
struct Secrets<'a> {
    directory: &'a Path,
    data_dir: PathBuf,
}

impl Secrets<'_> {
    fn find(&self, key: &str, source: &Option<Source>) -> Result<Option<String>, String> {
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

    fn read(&self, key: &str, source: &Source) -> Result<String, String> {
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
