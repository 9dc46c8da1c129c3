//! The `[mercure]` table of a description, and of a gateway's config.

use serde::Deserialize;

use crate::{
    context::Context,
    target::{Described, Secrets, Source},
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(super) secret: Option<String>,
    /// Where subscribers' tokens have a key of their own.
    pub(super) subscriber_secret: Option<String>,
    pub(super) anonymous: Option<bool>,
    /// Where it is not given, the hub is taken to keep enough.
    pub(super) history_size: Option<u64>,
    pub(super) allowed_origin: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Table {
    secret: Option<Source>,
    anonymous: bool,
    history_size: Option<u64>,
    origins: Vec<String>,
}

impl Context {
    pub(in crate::cases) fn mercure(&self) -> &Settings {
        self.settings().table()
    }
}

impl Described for Settings {
    type Gateway = Table;

    fn from_gateway(table: Table, secrets: &Secrets<'_>) -> Result<Self, String> {
        let allowed_origin = table.origins.iter().find_map(|origin| match &**origin {
            "*" => None,
            "loopback" => Some("http://localhost".to_owned()),
            site => Some(site.trim_end_matches('/').to_owned()),
        });
        Ok(Self {
            secret: secrets.find("mercure.secret", &table.secret)?,
            subscriber_secret: None,
            anonymous: Some(table.anonymous),
            history_size: table.history_size,
            allowed_origin,
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        vec![&self.secret, &self.subscriber_secret]
    }
}
