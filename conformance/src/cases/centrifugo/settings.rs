//! The `[centrifugo]` table of a description, and of a gateway's config.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use crate::{
    context::Context,
    target::{Described, Secrets, Source},
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(super) secret: Option<String>,
    pub(super) api_key: Option<String>,
    namespaces: Option<Vec<Namespace>>,
}

/// It takes any option, so that a server's own entry can be pasted.
#[derive(Clone, Default, Deserialize)]
pub(super) struct Namespace {
    pub(super) name: String,
    #[serde(default)]
    pub(super) history_size: u64,
    #[serde(flatten)]
    options: BTreeMap<String, Value>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Table {
    secret: Option<Source>,
    api_key: Option<Source>,
    namespaces: Vec<Namespace>,
}

impl Context {
    pub(in crate::cases) fn centrifugo(&self) -> &Settings {
        self.settings().table()
    }
}

impl Settings {
    /// Where namespaces are listed but `""` is not, that one has every option off.
    pub(super) fn namespaces(&self) -> Vec<Namespace> {
        let mut all = self.namespaces.clone().unwrap_or_default();
        if self.namespaces.is_some() && all.iter().all(|it| !it.name.is_empty()) {
            all.push(Namespace::default());
        }
        all
    }
}

impl Namespace {
    pub(super) fn has(&self, option: &str) -> bool {
        self.options.get(option) == Some(&Value::Bool(true))
    }

    /// Whether a subscriber with a name may use `publish`, `history` or `presence`.
    pub(super) fn grants(&self, call: &str) -> bool {
        self.has(&format!("allow_{call}_for_client"))
            || self.has(&format!("allow_{call}_for_subscriber"))
    }

    pub(super) fn is_cache(&self) -> bool {
        self.options
            .get("force_recovery_mode")
            .is_some_and(|mode| mode == "cache")
    }
}

impl Described for Settings {
    type Gateway = Table;

    fn from_gateway(table: Table, secrets: &Secrets<'_>) -> Result<Self, String> {
        Ok(Self {
            secret: secrets.find("centrifugo.secret", &table.secret)?,
            api_key: secrets.find("centrifugo.api_key", &table.api_key)?,
            namespaces: Some(table.namespaces),
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        vec![&self.secret, &self.api_key]
    }
}
