//! Synapse: published events fill its table, and its commands may go to the backend.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use isogloss_core::{
    AuthError, Authenticator, Credential, DEFAULT_TENANT, Principal, Secret, async_trait,
};
use isogloss_synapse::Synapse;
use isogloss_synapse::wire::{ClientMessage, Command, ServerMessage};
use serde::Deserialize;

use super::{DialectTable, Example, Grant, Watch};
use crate::callback::SynapseBackend;
use crate::config::{Config, Count, Period, SecretSource, Size};
use crate::server::{Auth, Setup};

/// The `[synapse]` table.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SynapseTable {
    password: Option<SecretSource>,
    previous_passwords: Vec<SecretSource>,
    /// Asks for no password. A missing `password` does not mean this: one is then generated.
    open: bool,
    auth: Auth,
    command_callback: bool,
    tenant: Option<String>,
    max_torrent: Option<Size>,
    max_tarball: Option<Size>,
    revalidate_every: Option<Period>,
    connections: Option<Count>,
}

struct Password(Secret);

#[async_trait]
impl DialectTable for SynapseTable {
    fn name(&self) -> &'static str {
        "synapse"
    }

    fn path(&self) -> &str {
        "/"
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<()> {
        let config = setup.config;
        self.check(config)?;
        // A password that would not be asked for must not pass for one that was taken.
        setup.on_reload(|fresh| {
            table(fresh)?.check(fresh)?;
            Ok(Box::new(|| ()))
        });
        let mut builder = Synapse::builder(setup.hub)
            .tenant(self.tenant.as_deref().unwrap_or(DEFAULT_TENANT))
            .spool_dir(config.data_dir());
        if !self.open {
            let authenticator = setup.authenticator("synapse", self.auth, passwords)?;
            builder = builder.authenticator(authenticator);
        }
        if self.command_callback {
            builder = builder.backend(SynapseBackend(setup.callback("synapse.command_callback")?));
        }
        if let Some(Size(bytes)) = self.max_torrent {
            builder = builder.max_torrent_bytes(bytes as u64);
        }
        if let Some(Size(bytes)) = self.max_tarball {
            builder = builder.max_archive_bytes(bytes as u64);
        }
        if let Some(Period(interval)) = self.revalidate_every {
            builder = builder.limits(|limits| limits.revalidate_every(interval));
        }
        if let Some(Count(cap)) = self.connections {
            builder = builder.limits(|limits| limits.connections(cap));
        }
        setup.mount(builder.build().await?);
        Ok(())
    }

    fn token(&self, config: &Config, _: &str, _: &Grant) -> Result<String> {
        if self.open {
            bail!("`synapse.open` is set, so there is no password");
        } else if self.auth == Auth::Callback {
            bail!("only the backend knows Synapse's passwords");
        }
        Ok(config
            .secret("synapse.password", &self.password)?
            .expose()
            .into())
    }

    fn watch(&self, config: &Config, host: &str, grant: &Grant, topic: &str) -> Result<Watch> {
        let kind = if topic.is_empty() { "torrent" } else { topic };
        let kind = serde_json::from_value(kind.into()).context("that is no type of resource")?;
        let criteria = Vec::new();
        let filter = ClientMessage::new(0, Command::FilterSubscribe { kind, criteria });
        let mut watch = Watch::default();
        watch.messages.push(serde_json::to_string(&filter)?);
        if !self.open {
            let pair = format!("watch:{}", self.token(config, host, grant)?);
            let encoded = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, pair);
            watch
                .headers
                .push(("authorization", format!("Basic {encoded}")));
        }
        Ok(watch)
    }

    fn watch_reply(&self, message: &[u8]) -> Option<String> {
        match serde_json::from_slice(message).ok()? {
            ServerMessage::ResourcesExtant { ids, .. } if !ids.is_empty() => {
                serde_json::to_string(&ClientMessage::new(1, Command::Subscribe { ids })).ok()
            }
            _ => None,
        }
    }

    fn example(&self, _: &str) -> Option<Example> {
        let data = r#"{"free_space":1000000}"#;
        let mut publish = vec![
            "publish", "--topic", "server", "--op", "update", "--data", data,
        ];
        publish.extend(self.tenant.iter().flat_map(|tenant| ["--tenant", tenant]));
        (self.auth != Auth::Callback)
            .then(|| Example::new(&["watch", "synapse", "server"], &publish))
    }
}

impl SynapseTable {
    fn check(&self, config: &Config) -> Result<()> {
        let given = config.given_secret("synapse.password", &self.password)?;
        let has_password = given.is_some() || !self.previous_passwords.is_empty();
        let (key, problem) = if self.open && (has_password || self.auth != Auth::Local) {
            ("synapse.open", "cannot stand beside a password or `auth`")
        } else if has_password && self.auth == Auth::Callback {
            (
                "synapse.auth",
                r#"must be "both" for a password of the gateway's own"#,
            )
        } else if self.tenant.as_deref() == Some("") {
            ("synapse.tenant", "is empty")
        } else {
            return Ok(());
        };
        Err(config.error(key, problem))
    }
}

fn table(config: &Config) -> Result<&SynapseTable> {
    let table = config.settings.synapse.as_ref();
    table.context("removing [synapse] takes a restart")
}

fn passwords(config: &Config) -> Result<Vec<Arc<dyn Authenticator>>> {
    let table = table(config)?;
    let mut secrets = config.secrets("synapse.previous_passwords", &table.previous_passwords)?;
    secrets.insert(0, config.secret("synapse.password", &table.password)?);
    Ok(secrets
        .into_iter()
        .map(|secret| Arc::new(Password(secret)) as _)
        .collect())
}

#[async_trait]
impl Authenticator for Password {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        let is_right = self.0.matches(credential.secret().expose());
        let tenant = credential
            .tenant()
            .filter(|_| is_right)
            .ok_or(AuthError::Invalid)?;
        // Settled, so that a change of password closes no socket.
        Ok(Principal::anonymous(tenant).settled())
    }
}
