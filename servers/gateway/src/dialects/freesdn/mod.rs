//! The `[freesdn]` table.

mod agents;
mod commands;
mod reports;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use isogloss_core::{DEFAULT_TENANT, Limits, async_trait};
use isogloss_freesdn::wire::ClientMessage;
use isogloss_freesdn::{FreeSdn, Sites, Token};
use serde::Deserialize;

use super::keys::Keys;
use super::{DEMO_USER, DialectTable, Example, Grant, Watch, apply};
use crate::config::{Config, Count, Period, SecretSource, Size};
use crate::server::{Auth, Live, Setup};
use agents::AgentsTable;

const NAME: &str = "freesdn";

const KEYS: Keys = Keys {
    table: NAME,
    find: |settings| {
        let table = settings.freesdn.as_ref()?;
        Some((&table.secret, &table.previous_secrets))
    },
};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct FreeSdnTable {
    secret: Option<SecretSource>,
    previous_secrets: Vec<SecretSource>,
    auth: Auth,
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

type SitesByTenant = BTreeMap<String, Vec<String>>;

struct ConfiguredSites(Live<SitesByTenant>);

#[async_trait]
impl DialectTable for FreeSdnTable {
    fn name(&self) -> &'static str {
        NAME
    }

    fn path(&self) -> &str {
        "/api/v1/ws"
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<()> {
        self.check(setup.config)?;
        let sites = setup.live(|config| {
            let table = config.settings.freesdn.as_ref();
            Ok(table.map(|table| table.sites.clone()).unwrap_or_default())
        })?;
        let mut freesdn = FreeSdn::builder()
            .close_on_expiry(self.close_on_expiry)
            .sites(ConfiguredSites(sites))
            .limits(|limits| self.limits(limits));
        if self.auth != Auth::Callback {
            freesdn = freesdn.keys(KEYS.live(setup)?);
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
        match &self.agents {
            Some(agents) => agents.mount(setup, self.origins.as_deref()).await,
            None => Ok(()),
        }
    }

    fn token(&self, config: &Config, _: &str, grant: &Grant) -> Result<String> {
        ensure!(
            self.auth != Auth::Callback,
            "with `freesdn.auth = \"callback\"`, only the backend issues tokens"
        );
        let user = grant.user.as_deref().unwrap_or(DEMO_USER);
        ensure!(!user.is_empty(), "a FreeSDN token needs a user");
        let token = Token::new(grant.tenant.as_deref().unwrap_or(DEFAULT_TENANT), user)
            .with_role(grant.role.as_deref().unwrap_or("viewer"))
            .with_permissions(&grant.scope)
            .with_sites(&grant.site)
            .with_version(grant.token_version.unwrap_or(0))
            .with_lifetime(grant.ttl());
        Ok(token.sign(&KEYS.load(config)?)?)
    }

    fn watch(&self, config: &Config, host: &str, grant: &Grant, topic: &str) -> Result<Watch> {
        // Whoever holds the secret may see everything, unless they ask for less.
        let mut grant = grant.clone();
        if grant.scope.is_empty() && grant.site.is_empty() {
            grant.role.get_or_insert("super_admin".into());
        }
        let pattern = if topic.is_empty() { "*" } else { topic };
        Ok(Watch {
            headers: Vec::new(),
            messages: vec![
                ClientMessage::Auth(self.token(config, host, &grant)?.into()).encode(),
                ClientMessage::Subscribe(vec![pattern.into()]).encode(),
            ],
        })
    }

    fn example(&self, _: &str) -> Option<Example> {
        let data = r#"{"name":"ap-3"}"#;
        let publish = ["publish", "--topic", "device.updated", "--data", data];
        (self.auth == Auth::Local).then(|| Example::new(&["watch", NAME, "device.*"], &publish))
    }
}

impl FreeSdnTable {
    fn check(&self, config: &Config) -> Result<()> {
        for (index, origin) in self.origins.iter().flatten().enumerate() {
            let authority = origin.split_once("://").map(|(_, rest)| rest);
            if authority.is_none_or(|rest| rest.trim_end_matches('/').contains(['/', '*'])) {
                let problem =
                    r#"expected an origin such as "https://app.example", with no wildcard"#;
                bail!(config.error(&format!("freesdn.origins[{index}]"), problem));
            }
        }
        let is_unusable = |family: &String| {
            family.contains(['.', '*']) || matches!(family.as_str(), "" | "admin" | "system")
        };
        if self.permissions.keys().any(is_unusable) {
            let problem = r#"expected entries such as network = "network:read", and none for admin or system"#;
            bail!(config.error("freesdn.permissions", problem));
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
