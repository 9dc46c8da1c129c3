//! The `[synapse]` table of a description, and of a gateway's config.

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::{
    context::Context,
    target::{Described, Secrets, Source},
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) password: Option<String>,
    pub(crate) tenant: Option<String>,
    /// Whether the server runs torrents or refuses to. Unknown if absent.
    pub(crate) commands: Option<bool>,
    /// The paths of files that the server has in full.
    pub(crate) complete_files: Vec<String>,
    /// A sound request that the server is set up to fail at.
    pub(crate) failing_request: Option<Map<String, Value>>,
    /// How long a stalled upload is kept open for the server to give it up.
    pub(crate) stall_seconds: Option<u8>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Table {
    password: Option<Source>,
    open: bool,
    command_callback: bool,
    tenant: Option<String>,
}

impl Context {
    pub(in crate::cases) fn synapse(&self) -> &Settings {
        self.settings().table()
    }
}

impl Described for Settings {
    type Gateway = Table;

    fn from_gateway(table: Table, secrets: &Secrets<'_>) -> Result<Self, String> {
        Ok(Self {
            password: secrets
                .find("synapse.password", &table.password)?
                .filter(|_| !table.open),
            tenant: table.tenant,
            // What a backend does with commands is not in the file.
            commands: (!table.command_callback).then_some(false),
            ..Self::default()
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        vec![&self.password]
    }
}
