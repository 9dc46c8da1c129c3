//! The `[cozy]` table of a description, and of a gateway's config.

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
    pub(crate) host: Option<String>,
    pub(crate) tenant: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Table {
    secret: Option<Source>,
    hosts: BTreeMap<String, String>,
}

impl Context {
    pub(in crate::cases) fn cozy(&self) -> &Settings {
        self.settings().table()
    }
}

impl Described for Settings {
    type Gateway = Table;

    fn from_gateway(table: Table, secrets: &Secrets<'_>) -> Result<Self, String> {
        // `*` sorts first, so it is taken only where no host is named.
        let (host, tenant) = table.hosts.into_iter().next_back().unzip();
        let secret = secrets.find("cozy.secret", &table.secret)?;
        Ok(Self {
            secret,
            token: None,
            host: host.filter(|host| host != "*"),
            tenant,
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        vec![&self.secret, &self.token]
    }
}
