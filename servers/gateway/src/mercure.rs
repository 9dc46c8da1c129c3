//! The `[mercure]` table.

use std::path::PathBuf;

use isogloss_core::{BoxError, DEFAULT_TENANT, Event, Limits, async_trait};
use isogloss_kit::{
    Config, Count, Example, Grant, Keys, Manifest, Parsed, Period, Plugin, SecretSource, Setup,
    Size, Watch, apply,
};
use isogloss_mercure::{Mercure, MercureBuilder, Origin, Token};
use serde::Deserialize;

const NAME: &str = "mercure";

const TEMPLATE: &str = r#"# Your backend signs its own and its clients' tokens with this.
secret = "<secret>"
# Whether public updates may be read with no token.
anonymous = false
# The pages that may connect from another origin, such as "https://app.example".
origins = []
"#;

const SAMPLE: &str = r#"{
  "topic": "news",
  "data": "Two lines\nof text",
  "meta": { "public": true }
}"#;

#[derive(Debug, Deserialize)]
#[serde(default = "MercureTable::closed", deny_unknown_fields)]
pub(crate) struct MercureTable {
    secret: Option<SecretSource>,
    previous_secrets: Vec<SecretSource>,
    public_key_file: Option<PathBuf>,
    jwks_url: Option<String>,
    anonymous: bool,
    origins: Vec<Parsed<Origin>>,
    tenant: String,
    history_size: Option<u32>,
    history_age: Option<Period>,
    share: bool,
    connections: Option<Count>,
    connections_per_user: Option<Count>,
    update_size: Option<Size>,
}

/// With no config file, a first page needs neither a token nor a setting.
impl Default for MercureTable {
    fn default() -> Self {
        Self {
            anonymous: true,
            origins: vec![Parsed(Origin::LOOPBACK)],
            ..Self::closed()
        }
    }
}

#[async_trait]
impl Plugin for MercureTable {
    fn manifest(&self) -> Manifest {
        let keys = Keys::new(&self.secret)
            .previous_secrets(&self.previous_secrets)
            .public_key_file(&self.public_key_file)
            .jwks_url(&self.jwks_url);
        Manifest::new(NAME)
            .keys(keys)
            .template(TEMPLATE)
            .token_flag(
                "subscribe",
                "SELECTOR",
                "Mercure topics whose private updates it may get; repeat it for more",
            )
            .token_flag(
                "publish",
                "SELECTOR",
                "Mercure topics that it may publish to; repeat it for more",
            )
            .sample("Public news", SAMPLE)
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        if !(1..=Event::MAX_NAME_BYTES).contains(&self.tenant.len()) {
            let problem = format!("expected a name of 1 to {} bytes", Event::MAX_NAME_BYTES);
            return Err(setup.config().error("mercure.tenant", problem).into());
        }
        let mut mercure = Mercure::builder()
            .keys(setup.keyring(NAME)?)
            .anonymous(self.anonymous)
            .origins(self.origins.iter().map(|origin| origin.0.clone()))
            .tenant(&self.tenant)
            .share(self.share)
            .limits(|limits| self.limits(limits));
        let history_size = self.history_size.map(|count| count as usize);
        mercure = apply(mercure, MercureBuilder::history_size, history_size);
        mercure = apply(mercure, MercureBuilder::history_age, self.history_age);
        mercure = apply(mercure, MercureBuilder::max_update_bytes, self.update_size);
        setup.mount(mercure.build());
        Ok(())
    }

    /// With no selector named, the token may publish and subscribe to everything.
    fn token(&self, config: &Config, grant: &Grant) -> Result<String, BoxError> {
        if grant.tenant().is_some_and(|tenant| tenant != self.tenant) {
            return Err(format!("the hub serves only the tenant `{}`", self.tenant).into());
        }
        let subscribe = [grant.values("subscribe"), grant.scope()].concat();
        let token = match (&subscribe[..], grant.values("publish")) {
            ([], []) => Token::new().with_subscribe(["*"]).with_publish(["*"]),
            (subscribe, publish) => Token::new().with_subscribe(subscribe).with_publish(publish),
        };
        let token = token
            .with_user(grant.user().unwrap_or(Grant::DEMO_USER))
            .with_lifetime(grant.ttl());
        Ok(token.sign(&config.keyring(NAME)?)?)
    }

    fn watch(&self, config: &Config, grant: &Grant, topic: &str) -> Result<Watch, BoxError> {
        let selector = if topic.is_empty() { "*" } else { topic };
        let selector: String = form_urlencoded::byte_serialize(selector.as_bytes()).collect();
        let bearer = format!("Bearer {}", self.token(config, grant)?);
        let path = format!("{}?topic={selector}", Mercure::PATH);
        Ok(Watch::event_stream(path).header("authorization", bearer))
    }

    fn example(&self, _: &str) -> Option<Example> {
        let event = ["--topic", "news", "--data", r#"{"headline":"Hello"}"#];
        let publish = [&["publish", "--tenant", &self.tenant][..], &event].concat();
        Some(Example::new(&["watch", NAME, "news"], &publish))
    }
}

impl MercureTable {
    /// An empty table.
    fn closed() -> Self {
        Self {
            secret: None,
            previous_secrets: Vec::new(),
            public_key_file: None,
            jwks_url: None,
            anonymous: false,
            origins: Vec::new(),
            tenant: DEFAULT_TENANT.into(),
            history_size: None,
            history_age: None,
            share: false,
            connections: None,
            connections_per_user: None,
            update_size: None,
        }
    }

    fn limits(&self, limits: Limits) -> Limits {
        let limits = apply(limits, Limits::connections, self.connections);
        apply(
            limits,
            Limits::connections_per_user,
            self.connections_per_user,
        )
    }
}
