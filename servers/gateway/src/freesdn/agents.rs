//! The `[freesdn.agents]` table.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::{
    AuthError, Authenticator, BoxError, Credential, DEFAULT_TENANT, Event, Limits, Principal,
    Secret, async_trait,
};
use isogloss_freesdn::agent::{self, Agents};
use isogloss_kit::{Auth, Config, Count, Period, SecretSource, Setup, Size, apply};
use serde::Deserialize;

use super::reports::{Destination, Reports};
use super::{FreeSdnTable, commands};

pub(super) const NAME: &str = "freesdn_agent";

/// How long a stop waits for the last reports to be passed on.
const LAST_REPORTS: Duration = Duration::from_secs(5);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct AgentsTable {
    auth: Auth,
    known: Vec<KnownAgent>,
    reports: Destination,
    heartbeat_timeout: Option<Period>,
    revalidate_every: Option<Period>,
    message_size: Option<Size>,
    reports_per_second: Option<Count>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct KnownAgent {
    id: String,
    key: SecretSource,
    site: String,
    tenant: Option<String>,
    #[serde(default)]
    disabled: bool,
}

/// Keys and verdicts by agent id.
struct Directory(HashMap<String, (Secret, Result<Principal, AuthError>)>);

impl AgentsTable {
    pub(super) async fn mount(
        &self,
        setup: &mut Setup<'_>,
        origins: Option<&[String]>,
    ) -> Result<(), BoxError> {
        if self.auth != Auth::Local {
            // Asked for here, so that the error names the key as it is written.
            setup.callback("freesdn.agents.auth")?;
        }
        let authenticator = setup.authenticator(NAME, self.auth, |config| {
            Ok(vec![Arc::new(Directory::read(config)?) as _])
        })?;
        let mut builder = Agents::builder(setup.hub(), authenticator)
            .handler(Reports::new(setup, self.reports)?)
            .limits(|limits| apply(limits, Limits::revalidate_every, self.revalidate_every))
            .limits(|limits| apply(limits, Limits::message_bytes, self.message_size));
        if let Some(origins) = origins {
            builder = builder.origins(origins);
        }
        if let Some(Period(timeout)) = self.heartbeat_timeout {
            builder = builder.heartbeat_timeout(timeout);
        }
        if let Some(Count(count)) = self.reports_per_second {
            builder = builder.reports_per_second(count.try_into()?);
        }
        let agents = builder.build().await?;
        for route in commands::routes(&agents) {
            setup.control_route(route);
        }
        setup.mount(agents.clone());
        setup.after_drain("agents' reports", LAST_REPORTS, async move {
            agents.finished().await;
            Ok(())
        });
        Ok(())
    }
}

impl Directory {
    fn read(config: &Config) -> Result<Self, BoxError> {
        let table = config.table::<FreeSdnTable>()?.agents.iter();
        let known = table.flat_map(|table| &table.known);
        let mut agents = HashMap::new();
        for (index, known) in known.enumerate() {
            let key = |field| format!("freesdn.agents.known[{index}].{field}");
            let tenant = known.tenant.as_deref().unwrap_or(DEFAULT_TENANT);
            for (field, name) in [
                ("id", &*known.id),
                ("site", &known.site),
                ("tenant", tenant),
            ] {
                if !(1..=Event::MAX_NAME_BYTES).contains(&name.len()) {
                    return Err(config.error(&key(field), "is empty, or too long").into());
                }
            }
            let secret = config.read_secret(&key("key"), &known.key)?;
            let principal = Principal::new(tenant, &known.id)
                .with_role(agent::ROLE)
                .with_sites([&known.site]);
            let verdict = match known.disabled {
                true => Err(AuthError::Revoked),
                false => Ok(principal),
            };
            if agents.insert(known.id.clone(), (secret, verdict)).is_some() {
                return Err(config
                    .error(&key("id"), "an earlier agent has the same id")
                    .into());
            }
        }
        Ok(Self(agents))
    }
}

#[async_trait]
impl Authenticator for Directory {
    async fn authenticate(&self, credential: &Credential) -> Result<Principal, AuthError> {
        match credential.name().and_then(|id| self.0.get(id)) {
            Some((key, verdict)) if key.matches(credential.secret().expose()) => verdict.clone(),
            _ => Err(AuthError::Invalid),
        }
    }
}
