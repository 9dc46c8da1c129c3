//! `broker` and the `[nats]` table: joining other gateways.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use isogloss_core::HubBuilder;
use isogloss_nats::{ConnectError, Nats, NatsBuilder};
use isogloss_storage::DiskStorage;
use serde::Deserialize;
use serde::de::{Deserializer, Error as _};
use toml::Value;

use crate::commands::migrate;
use crate::config::Written;
use crate::files::unreadable_secret;
use crate::{Config, Count, Error, SecretSource, Size};

const RETRY: Duration = Duration::from_millis(500);

/// One URL or a list of them. They are secrets, since they may hold a password.
#[derive(Debug)]
pub(crate) struct BrokerUrls(Vec<SecretSource>);

/// What is absent keeps the library's default.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NatsTable {
    prefix: Option<String>,
    user: Option<String>,
    password: Option<SecretSource>,
    token: Option<SecretSource>,
    credentials: Option<PathBuf>,
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    replicas: Option<Count>,
    backlog: Option<Size>,
}

/// A node's connection to the others.
pub(crate) struct Cluster(pub(crate) Nats);

impl Config {
    /// Connects to the broker, if there is one, for a plug-in's command.
    pub async fn connect_to_broker(&self) -> Result<Option<Nats>, Error> {
        let Some(settings) = settings(self).map_err(Error::new)? else {
            return Ok(None);
        };
        settings.connect().await.map(Some).map_err(Error::new)
    }
}

impl Cluster {
    pub(crate) fn carry(&self, hub: HubBuilder) -> HubBuilder {
        hub.broker(self.0.clone()).storage(self.0.clone())
    }

    pub(crate) async fn leave(self) {
        self.0.close().await;
    }
}

pub(crate) fn check(config: &Config) -> Result<()> {
    settings(config).map(drop)
}

/// The checked settings, or `None` for a single node.
pub(crate) fn settings(config: &Config) -> Result<Option<NatsBuilder>> {
    let urls = match &config.settings.broker {
        Some(BrokerUrls(sources)) => config.secrets("broker", sources)?,
        None => Vec::from_iter(config.given_secret("broker", &None)?),
    };
    if urls.is_empty() {
        return match config.settings.nats {
            Some(_) => Err(config.error("nats", "needs a `broker`").into()),
            None => Ok(None),
        };
    }
    let urls: Vec<_> = urls.iter().map(|url| url.expose()).collect();
    let nats = checked(config, "broker", Nats::builder(&urls.join(",")))?;
    let absent = NatsTable::default();
    let table = config.settings.nats.as_ref().unwrap_or(&absent);
    table.apply(config, nats).map(Some)
}

/// Connects, waiting for a broker that is not there yet.
pub(crate) async fn join(config: &Config, disk: &DiskStorage) -> Result<Option<Cluster>> {
    let Some(settings) = settings(config)? else {
        return Ok(None);
    };
    migrate::warn_if_due(config, disk).await?;
    let mut reported = None;
    loop {
        match settings.connect().await {
            Err(ConnectError::Unreachable(cause)) if reported.as_ref() == Some(&cause) => {}
            Err(ConnectError::Unreachable(cause)) => {
                tracing::warn!("waiting for the broker: {}", reported.insert(cause));
            }
            outcome => return Ok(Some(Cluster(outcome?))),
        }
        tokio::time::sleep(RETRY).await;
    }
}

impl NatsTable {
    fn apply(&self, config: &Config, mut nats: NatsBuilder) -> Result<NatsBuilder> {
        let file = |key, path| {
            let path = config.path(path);
            let opened = std::fs::File::open(&path);
            opened.map_err(|error| config.error(key, unreadable_secret(&path, error)))?;
            anyhow::Ok(path)
        };
        if let Some(prefix) = &self.prefix {
            nats = checked(config, "nats.prefix", nats.prefix(prefix))?;
        }
        if let Some(Count(count)) = self.replicas {
            nats = checked(config, "nats.replicas", nats.replicas(count))?;
        }
        if let Some(Size(bytes)) = self.backlog {
            nats = nats.backlog_bytes(bytes);
        }
        if let Some(path) = &self.ca {
            nats = nats.root_certificates(file("nats.ca", path)?);
        }
        nats = match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => {
                nats.client_certificate(file("nats.cert", cert)?, file("nats.key", key)?)
            }
            (None, None) => nats,
            _ => {
                return Err(config
                    .error("nats", "needs both `cert` and `key`, or neither")
                    .into());
            }
        };
        let password = config.given_secret("nats.password", &self.password)?;
        let token = config.given_secret("nats.token", &self.token)?;
        Ok(match (&self.user, password, token, &self.credentials) {
            (None, None, None, None) => nats,
            (Some(user), Some(password), None, None) => nats.password(user, password),
            (None, None, Some(token), None) => nats.token(token),
            (None, None, None, Some(path)) => {
                nats.credentials_file(file("nats.credentials", path)?)
            }
            _ => {
                let problem = "takes one of `user` with `password`, `token` and `credentials`";
                return Err(config.error("nats", problem).into());
            }
        })
    }
}

impl<'de> Deserialize<'de> for BrokerUrls {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let urls = match Written::deserialize(deserializer)?.0 {
            Value::Array(urls) if urls.is_empty() => return Err(D::Error::custom("is empty")),
            Value::Array(urls) => urls,
            url => vec![url],
        };
        let sources: Result<_, _> = urls.into_iter().map(SecretSource::deserialize).collect();
        let sources = sources.map_err(|error| D::Error::custom(error.message()));
        sources.map(Self)
    }
}

fn checked(config: &Config, key: &str, nats: NatsBuilder) -> Result<NatsBuilder> {
    nats.check().map_err(|error| config.error(key, error))?;
    Ok(nats)
}
