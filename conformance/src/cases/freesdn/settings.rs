//! The `[freesdn]` table of a description, and of a gateway's config.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::{
    context::Context,
    target::{Described, Secrets, Source},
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
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        vec![&self.secret, &self.token]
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
