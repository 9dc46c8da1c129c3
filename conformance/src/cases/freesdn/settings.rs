//! The `[freesdn]` table of a description, and of a gateway's config.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::{
    context::Context,
    target::{Described, HookSettings, Secrets, Source},
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) secret: Option<String>,
    pub(crate) token: Option<String>,
    pub(crate) organization: Option<String>,
    /// With none, the server must accept users that the suite makes up.
    pub(crate) users: Vec<FreeSdnUser>,
    pub(crate) sites: Option<[String; 2]>,
    /// The claim that lists a user's site grants, where a token can carry them.
    pub(crate) grants_claim: Option<String>,
    pub(crate) allowed_origin: Option<String>,
    pub(crate) max_connections: Option<usize>,
    pub(crate) max_connections_per_user: Option<usize>,
    pub(crate) max_subscriptions: Option<usize>,
    pub(crate) messages_per_second: Option<usize>,
    pub(crate) agent: Option<Agent>,
}

/// An approved agent that is not running, so that the suite can take its place.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Agent {
    pub(crate) id: String,
    pub(crate) key: Option<String>,
    pub(crate) site: String,
    /// Has the server send a command, and succeeds if the agent carries it out.
    pub(crate) commands: Option<HookSettings>,
    /// The organization that gets the agent's reports as events, if any does.
    pub(crate) reports_to: Option<String>,
    /// A gateway takes commands where it takes events.
    #[serde(skip)]
    pub(crate) is_of_gateway: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FreeSdnUser {
    pub(crate) id: String,
    #[serde(default)]
    pub(crate) token_version: u32,
    /// The suite may revoke this user, and uses them for nothing else.
    #[serde(default)]
    pub(crate) disposable: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Table {
    secret: Option<Source>,
    origins: Vec<String>,
    sites: BTreeMap<String, Vec<String>>,
    connections: Option<usize>,
    connections_per_user: Option<usize>,
    subscriptions: Option<usize>,
    messages_per_second: Option<usize>,
    agents: AgentsTable,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct AgentsTable {
    known: Vec<KnownAgent>,
    reports: Option<String>,
}

#[derive(Deserialize)]
struct KnownAgent {
    id: String,
    key: Source,
    site: String,
    tenant: Option<String>,
    #[serde(default)]
    disabled: bool,
}

impl AgentsTable {
    /// Only an agent that is named for the suite: a connection would displace a real one.
    fn spare(self, secrets: &Secrets<'_>) -> Result<Option<Agent>, String> {
        let is_spare = |agent: &KnownAgent| agent.id == "conformance" && !agent.disabled;
        let Some(known) = self.known.into_iter().find(is_spare) else {
            return Ok(None);
        };
        let tenant = known.tenant.unwrap_or_else(|| "default".to_owned());
        Ok(Some(Agent {
            id: known.id,
            key: Some(secrets.read("freesdn.agents.known", &known.key)?),
            site: known.site,
            commands: None,
            reports_to: (self.reports.as_deref() != Some("callback")).then_some(tenant),
            is_of_gateway: true,
        }))
    }
}

impl Context {
    pub(in crate::cases) fn freesdn(&self) -> &Settings {
        self.settings().table()
    }
}

/// Where the config lists no sites, any id is one.
const SITES: [&str; 2] = [
    "00000000-0000-4000-8000-00000000000a",
    "00000000-0000-4000-8000-00000000000b",
];

impl Settings {
    pub(crate) fn lasting_users(&self) -> impl Iterator<Item = &FreeSdnUser> {
        self.users.iter().filter(|user| !user.disposable)
    }
}

impl Described for Settings {
    type Gateway = Table;

    fn from_gateway(table: Table, secrets: &Secrets<'_>) -> Result<Self, String> {
        let pair = |(tenant, sites): (&String, &Vec<_>)| {
            Some((tenant.clone(), sites.first_chunk()?.clone()))
        };
        let (organization, sites) = table.sites.iter().find_map(pair).unzip();
        Ok(Self {
            secret: secrets.find("freesdn.secret", &table.secret)?,
            token: None,
            organization,
            users: Vec::new(),
            sites: sites.or(table.sites.is_empty().then(|| SITES.map(str::to_owned))),
            grants_claim: Some("site_grants".to_owned()),
            allowed_origin: table.origins.into_iter().next(),
            max_connections: table.connections,
            max_connections_per_user: table.connections_per_user,
            max_subscriptions: table.subscriptions,
            messages_per_second: table.messages_per_second,
            agent: table.agents.spare(secrets)?,
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        let mut secrets = vec![&self.secret, &self.token];
        if let Some(agent) = &self.agent {
            secrets.push(&agent.key);
            secrets.extend(agent.commands.iter().map(|hook| &hook.bearer));
        }
        secrets
    }

    fn check(&self) -> Result<(), &'static str> {
        if self.users.is_empty() {
            Ok(())
        } else if self.lasting_users().next().is_none() {
            Err("`freesdn.users` needs one who is not disposable")
        } else if self.organization.is_none() {
            Err("`freesdn.users` needs `freesdn.organization`")
        } else {
            Ok(())
        }
    }
}
