//! The `[centrifugo]` table.

mod namespace;

use std::path::PathBuf;

use isogloss_centrifugo::{Backend, Centrifugo, CentrifugoBuilder, Token};
use isogloss_core::{BoxError, DEFAULT_TENANT, Event, Json, Limits, Unavailable, async_trait};
use isogloss_kit::{
    Auth, Callback, Config, Count, Example, Grant, Keys, Manifest, Period, Plugin, SecretSource,
    Setup, Size, Watch, apply,
};
use serde::Deserialize;
use serde_json::json;

use namespace::NamespaceTable;

const NAME: &str = "centrifugo";

const TEMPLATE: &str = r#"# Your backend signs its clients' tokens with this.
secret = "<secret>"
# Your backend calls /api/ with this.
api_key = "<secret>"
# The rules of the channels whose names start with `chat:`. Nothing is allowed by default.
namespaces = [{ name = "chat", history_size = 100, history_ttl = "5m", force_recovery = true }]
"#;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CentrifugoTable {
    secret: Option<SecretSource>,
    previous_secrets: Vec<SecretSource>,
    public_key_file: Option<PathBuf>,
    jwks_url: Option<String>,
    api_key: Option<SecretSource>,
    tenant: Option<String>,
    auth: Auth,
    rpc_callback: bool,
    message_callback: bool,
    share: bool,
    namespaces: Vec<NamespaceTable>,
    auth_timeout: Option<Period>,
    revalidate_every: Option<Period>,
    ping_interval: Option<Period>,
    pong_timeout: Option<Period>,
    connections: Option<Count>,
    connections_per_user: Option<Count>,
    subscriptions: Option<Count>,
    message_size: Option<Size>,
}

/// The callback of this name.
struct Forward(Callback, &'static str);

#[async_trait]
impl Plugin for CentrifugoTable {
    fn manifest(&self) -> Manifest {
        let keys = Keys::new(&self.secret)
            .previous_secrets(&self.previous_secrets)
            .public_key_file(&self.public_key_file)
            .jwks_url(&self.jwks_url);
        let help = "The Centrifugo channel that a subscription token is for";
        Manifest::new(NAME)
            .keys(keys)
            .template(TEMPLATE)
            .openapi(include_str!("openapi.json"))
            .token_flag("channel", "CHANNEL", help)
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        let config = setup.config();
        if !(1..=Event::MAX_NAME_BYTES).contains(&self.tenant().len()) {
            let problem = format!("expected a name of 1 to {} bytes", Event::MAX_NAME_BYTES);
            return Err(config.error("centrifugo.tenant", problem).into());
        }
        let mut dialect = Centrifugo::builder()
            .api_key(config.secret("centrifugo.api_key", &self.api_key)?)
            .tenant(self.tenant())
            .share(self.share)
            .limits(|limits| self.limits(limits));
        dialect = apply(dialect, CentrifugoBuilder::max_channels, self.subscriptions);
        dialect = apply(
            dialect,
            CentrifugoBuilder::ping_interval,
            self.ping_interval,
        );
        dialect = apply(dialect, CentrifugoBuilder::pong_timeout, self.pong_timeout);
        if self.auth != Auth::Callback {
            dialect = dialect.keys(setup.keyring(NAME)?);
        }
        if self.auth != Auth::Local {
            dialect = dialect
                .authenticator(setup.authenticator(NAME, Auth::Callback, |_| Ok(Vec::new()))?);
        }
        if self.rpc_callback {
            dialect = dialect.rpc(Forward(
                setup.callback("centrifugo.rpc_callback")?,
                "centrifugo/rpc",
            ));
        }
        if self.message_callback {
            let callback = setup.callback("centrifugo.message_callback")?;
            dialect = dialect.messages(Forward(callback, "centrifugo/message"));
        }
        for (index, table) in self.namespaces.iter().enumerate() {
            let key = |name| format!("centrifugo.namespaces[{index}].{name}");
            if self.namespaces[..index]
                .iter()
                .any(|it| it.name == table.name)
            {
                return Err(config
                    .error(&key("name"), "another namespace has it")
                    .into());
            }
            if table.subscribe_proxy_enabled {
                dialect = dialect.authorizer(
                    setup
                        .callback(&key("subscribe_proxy_enabled"))?
                        .authorizer(NAME),
                );
            }
            let namespace = table.namespace();
            dialect = dialect
                .namespace(namespace.map_err(|(name, problem)| config.error(&key(name), problem))?);
        }
        setup.mount(dialect.build());
        Ok(())
    }

    /// The server subscribes its holder to each `--scope`.
    fn token(&self, config: &Config, grant: &Grant) -> Result<String, BoxError> {
        let token = match grant.values("channel") {
            [] => self.token_of(grant)?.with_channels(grant.scope()),
            [channel] => self.token_of(grant)?.for_channel(channel),
            _ => return Err("a subscription token is for one channel".into()),
        };
        Ok(token.sign(&config.keyring(NAME)?)?)
    }

    fn watch(&self, config: &Config, grant: &Grant, topic: &str) -> Result<Watch, BoxError> {
        if topic.is_empty() {
            return Err("name a channel to watch".into());
        }
        let token = self.token_of(grant)?.with_channels([topic]);
        let token = token.sign(&config.keyring(NAME)?)?;
        Ok(Watch::new(Centrifugo::PATH)
            .send(json!({ "id": 1, "connect": { "token": token } }).to_string())
            .reply(|frame| (frame == b"{}").then(|| "{}".into())))
    }

    fn example(&self, _: &str) -> Option<Example> {
        let publish = [
            "publish",
            "--tenant",
            self.tenant(),
            "--topic",
            "news",
            "--data",
            r#"{"n":1}"#,
        ];
        (self.auth != Auth::Callback).then(|| Example::new(&["watch", NAME, "news"], &publish))
    }
}

impl CentrifugoTable {
    fn tenant(&self) -> &str {
        self.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }

    fn token_of(&self, grant: &Grant) -> Result<Token, BoxError> {
        if self.auth == Auth::Callback {
            return Err(
                "with `centrifugo.auth = \"callback\"`, only the backend issues tokens".into(),
            );
        } else if grant.tenant().is_some_and(|tenant| tenant != self.tenant()) {
            return Err(format!("the dialect serves only the tenant `{}`", self.tenant()).into());
        }
        Ok(Token::new(grant.user().unwrap_or(Grant::DEMO_USER)).with_lifetime(grant.ttl()))
    }

    fn limits(&self, mut limits: Limits) -> Limits {
        limits = apply(limits, Limits::auth_timeout, self.auth_timeout);
        limits = apply(limits, Limits::revalidate_every, self.revalidate_every);
        limits = apply(limits, Limits::connections, self.connections);
        limits = apply(
            limits,
            Limits::connections_per_user,
            self.connections_per_user,
        );
        apply(limits, Limits::message_bytes, self.message_size)
    }
}

#[async_trait]
impl Backend for Forward {
    async fn take(&self, request: Json) -> Result<Json, Unavailable> {
        let Self(callback, name) = self;
        let unavailable = |error: isogloss_kit::Error| Unavailable::new(error.to_string());
        let reply = callback.post(name, &request).await.map_err(unavailable)?;
        let status = reply.status();
        if !status.is_success() {
            return Err(unavailable(
                callback.complain(format!("the backend answered {status} to `{name}`")),
            ));
        }
        reply
            .json()
            .ok_or_else(|| Unavailable::new("the answer is not JSON"))
    }
}
