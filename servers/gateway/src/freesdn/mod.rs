//! The `[freesdn]` table.

mod agents;
mod commands;
mod feed;
mod reports;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use isogloss_core::{BoxError, DEFAULT_TENANT, Limits, async_trait};
use isogloss_freesdn::wire::ClientMessage;
use isogloss_freesdn::{FreeSdn, Sites, Token};
use isogloss_kit::{
    Auth, Config, Count, Example, Grant, Keys, Live, Manifest, Period, Plugin, SecretSource, Setup,
    Size, Watch, apply,
};
use serde::Deserialize;

use agents::AgentsTable;

const NAME: &str = "freesdn";

const SAMPLE: &str = r#"{
  "topic": "device.status.changed",
  "id": "ap-3",
  "op": "update",
  "data": { "site_id": "paris", "status": "offline", "api_key": "FreeSDN drops this" },
  "meta": { "category": "device", "priority": "high" }
}"#;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct FreeSdnTable {
    secret: Option<SecretSource>,
    previous_secrets: Vec<SecretSource>,
    public_key_file: Option<PathBuf>,
    jwks_url: Option<String>,
    auth: Auth,
    redis: Option<SecretSource>,
    close_on_gap: bool,
    close_on_expiry: bool,
    origins: Option<Vec<String>>,
    permissions: BTreeMap<String, String>,
    sites: SitesByTenant,
    available_events: Option<Vec<String>>,
    auth_timeout: Option<Period>,
    revalidate_every: Option<Period>,
    connections: Option<Count>,
    connections_per_user: Option<Count>,
    subscriptions: Option<Count>,
    message_size: Option<Size>,
    messages_per_second: Option<Count>,
    agents: Option<AgentsTable>,
}

type SitesByTenant = BTreeMap<String, BTreeSet<String>>;

struct ConfiguredSites(Live<SitesByTenant>);

#[async_trait]
impl Plugin for FreeSdnTable {
    fn manifest(&self) -> Manifest {
        let keys = Keys::new(&self.secret)
            .previous_secrets(&self.previous_secrets)
            .public_key_file(&self.public_key_file)
            .jwks_url(&self.jwks_url);
        Manifest::new(NAME)
            .keys(keys)
            .reloads(&["sites", "agents.known"])
            .token_flag(
                "site",
                "ID",
                "A FreeSDN site that the user is limited to; repeat it for more",
            )
            .token_flag("token-version", "N", "The FreeSDN token version")
            .openapi(include_str!("openapi.json"))
            .title(NAME, "FreeSDN")
            .title(agents::NAME, "FreeSDN agents")
            .sample("Device status", SAMPLE)
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        self.check(setup.config())?;
        let sites = setup.live(|config| Ok(config.table::<Self>()?.sites.clone()))?;
        let mut freesdn = FreeSdn::builder()
            .close_on_expiry(self.close_on_expiry)
            .sites(ConfiguredSites(sites))
            .limits(|limits| self.limits(limits));
        if self.auth != Auth::Callback {
            freesdn = freesdn.keys(setup.keyring(NAME)?);
        }
        if self.auth != Auth::Local {
            let backend = setup.authenticator(NAME, self.auth, |_| Ok(Vec::new()))?;
            freesdn = freesdn.authenticator(backend);
        }
        if let Some(origins) = &self.origins {
            freesdn = freesdn.origins(origins);
        }
        if let Some(names) = &self.available_events {
            freesdn = freesdn.available_events(names);
        }
        for (family, permission) in &self.permissions {
            freesdn = freesdn.permission(family, permission);
        }
        setup.mount(freesdn.build());
        let feed = feed::new().close_on_gap(self.close_on_gap);
        setup.follow_redis(NAME, &self.redis, feed).await?;
        match &self.agents {
            Some(agents) => agents.mount(setup, self.origins.as_deref()).await,
            None => Ok(()),
        }
    }

    fn token(&self, config: &Config, grant: &Grant) -> Result<String, BoxError> {
        self.issue(config, grant, "viewer")
    }

    fn watch(&self, config: &Config, grant: &Grant, topic: &str) -> Result<Watch, BoxError> {
        // Whoever holds the secret may see everything, unless they ask for less.
        let is_limited = !grant.scope().is_empty() || !grant.values("site").is_empty();
        let role = if is_limited { "viewer" } else { "super_admin" };
        let pattern = if topic.is_empty() { "*" } else { topic };
        Ok(Watch::new("/api/v1/ws")
            .send(ClientMessage::Auth(self.issue(config, grant, role)?.into()).encode())
            .send(ClientMessage::Subscribe(vec![pattern.into()]).encode()))
    }

    fn example(&self, _: &str) -> Option<Example> {
        let data = r#"{"name":"ap-3"}"#;
        let publish = ["publish", "--topic", "device.updated", "--data", data];
        (self.auth == Auth::Local).then(|| Example::new(&["watch", NAME, "device.*"], &publish))
    }
}

impl FreeSdnTable {
    fn issue(
        &self,
        config: &Config,
        grant: &Grant,
        default_role: &str,
    ) -> Result<String, BoxError> {
        if self.auth == Auth::Callback {
            return Err(
                "with `freesdn.auth = \"callback\"`, only the backend issues tokens".into(),
            );
        }
        let user = grant.user().unwrap_or(Grant::DEMO_USER);
        if user.is_empty() {
            return Err("a FreeSDN token needs a user".into());
        }
        let version = grant
            .values("token-version")
            .last()
            .map_or(Ok(0), |text| text.parse());
        let token = Token::new(grant.tenant().unwrap_or(DEFAULT_TENANT), user)
            .with_role(grant.role().unwrap_or(default_role))
            .with_permissions(grant.scope())
            .with_sites(grant.values("site"))
            .with_version(version.map_err(|_| "--token-version takes a whole number")?)
            .with_lifetime(grant.ttl());
        Ok(token.sign(&config.keyring(NAME)?)?)
    }

    fn check(&self, config: &Config) -> Result<(), BoxError> {
        for (index, origin) in self.origins.iter().flatten().enumerate() {
            let authority = origin.split_once("://").map(|(_, rest)| rest);
            if authority.is_none_or(|rest| rest.trim_end_matches('/').contains(['/', '*'])) {
                let problem =
                    r#"expected an origin such as "https://app.example", with no wildcard"#;
                return Err(config
                    .error(&format!("freesdn.origins[{index}]"), problem)
                    .into());
            }
        }
        let is_unusable = |family: &String| {
            family.contains(['.', '*']) || matches!(family.as_str(), "" | "admin" | "system")
        };
        if self.permissions.keys().any(is_unusable) {
            let problem = r#"expected entries such as network = "network:read", and none for admin or system"#;
            return Err(config.error("freesdn.permissions", problem).into());
        }
        Ok(())
    }

    fn limits(&self, mut limits: Limits) -> Limits {
        let rate = |limits: Limits, count| limits.message_rate(count, Duration::from_secs(1));
        limits = apply(limits, rate, self.messages_per_second);
        limits = apply(limits, Limits::auth_timeout, self.auth_timeout);
        limits = apply(limits, Limits::revalidate_every, self.revalidate_every);
        limits = apply(limits, Limits::connections, self.connections);
        limits = apply(
            limits,
            Limits::connections_per_user,
            self.connections_per_user,
        );
        limits = apply(limits, Limits::subscriptions, self.subscriptions);
        apply(limits, Limits::message_bytes, self.message_size)
    }
}

#[async_trait]
impl Sites for ConfiguredSites {
    async fn existing(&self, organization: &str, mut site_ids: Vec<String>) -> Vec<String> {
        if let Some(known) = self.0.get().get(organization) {
            site_ids.retain(|id| known.contains(id));
        }
        site_ids
    }
}
