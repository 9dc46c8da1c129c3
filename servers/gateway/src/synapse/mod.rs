//! Synapse: published events fill its table, and its commands may go to the backend.

mod backend;

use std::sync::Arc;

use isogloss_core::{
    AuthError, Authenticator, BoxError, Credential, DEFAULT_TENANT, Principal, Secret, async_trait,
};
use isogloss_kit::{
    Auth, Config, Count, Example, Grant, Manifest, Period, Plugin, SecretSource, Setup, Size, Watch,
};
use isogloss_synapse::Synapse;
use isogloss_synapse::wire::{ClientMessage, Command, ServerMessage};
use serde::Deserialize;

use self::backend::SynapseBackend;

const SAMPLE: &str = r#"{
  "topic": "torrent",
  "id": "C12FE1C06BBA254A9DC9F519B335AA7C1367A88A",
  "op": "delete"
}"#;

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
impl Plugin for SynapseTable {
    fn manifest(&self) -> Manifest {
        Manifest::new("synapse")
            .template("# What clients log in with.\npassword = \"<secret>\"\n")
            .reloads(&["password", "previous_passwords"])
            .openapi(include_str!("openapi.json"))
            .sample("Torrent removed", SAMPLE)
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        let config = setup.config();
        self.check(config)?;
        // A password that would not be asked for must not pass for one that was taken.
        setup.on_reload(|fresh| {
            fresh.table::<Self>()?.check(fresh)?;
            Ok(Box::new(|| ()))
        });
        let mut builder = Synapse::builder(setup.hub())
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

    fn token(&self, config: &Config, _: &Grant) -> Result<String, BoxError> {
        if self.open {
            return Err("`synapse.open` is set, so there is no password".into());
        } else if self.auth == Auth::Callback {
            return Err("only the backend knows Synapse's passwords".into());
        }
        Ok(config
            .secret("synapse.password", &self.password)?
            .expose()
            .into())
    }

    fn watch(&self, config: &Config, grant: &Grant, topic: &str) -> Result<Watch, BoxError> {
        let kind = if topic.is_empty() { "torrent" } else { topic };
        let kind = serde_json::from_value(kind.into())
            .map_err(|error| format!("that is no type of resource: {error}"))?;
        let criteria = Vec::new();
        let filter = ClientMessage::new(0, Command::FilterSubscribe { kind, criteria });
        let mut watch = Watch::new("/")
            .send(serde_json::to_string(&filter)?)
            .reply(subscribe_to_matches);
        if !self.open {
            let pair = format!("watch:{}", self.token(config, grant)?);
            let encoded = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, pair);
            watch = watch.header("authorization", format!("Basic {encoded}"));
        }
        Ok(watch)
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
    fn check(&self, config: &Config) -> Result<(), BoxError> {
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
        Err(config.error(key, problem).into())
    }
}

/// A filter tells only which resources there are. Their content takes a subscription.
fn subscribe_to_matches(message: &[u8]) -> Option<String> {
    match serde_json::from_slice(message).ok()? {
        ServerMessage::ResourcesExtant { ids, .. } if !ids.is_empty() => {
            serde_json::to_string(&ClientMessage::new(1, Command::Subscribe { ids })).ok()
        }
        _ => None,
    }
}

fn passwords(config: &Config) -> Result<Vec<Arc<dyn Authenticator>>, BoxError> {
    let table = config.table::<SynapseTable>()?;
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
