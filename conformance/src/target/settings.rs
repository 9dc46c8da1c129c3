//! The keys of a target's description. None of these types is `Debug`, since they hold secrets.

use std::{path::PathBuf, sync::Arc};

use serde::Deserialize;

use super::{Described, file, table::AnyTable};
use crate::{Dialect, net::Endpoint};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) enforce_choices: bool,
    pub(crate) events: Option<HookSettings>,
    pub(crate) revoke: Option<HookSettings>,
    pub(crate) tls: Tls,
    /// Only a gateway's config gives it.
    #[serde(skip)]
    pub(crate) control: Option<ControlAddress>,
    /// Where paths and commands start from.
    #[serde(skip)]
    pub(super) directory: PathBuf,
    /// One for each dialect that has any.
    #[serde(skip)]
    pub(super) tables: Vec<Arc<dyn AnyTable>>,
}

impl Settings {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let mut document = file::Document::parse(text)?;
        let mut tables = Vec::new();
        for (name, reader) in Dialect::tables() {
            tables.push((reader.from_description)(document.take(name))?);
        }
        Ok(Self {
            tables,
            ..document.read()?
        })
    }

    pub(crate) fn table<T: Described>(&self) -> &T {
        let mut tables = self
            .tables
            .iter()
            .map(|table| &**table as &dyn std::any::Any);
        let own = tables.find_map(|table| table.downcast_ref());
        own.expect("a target has every dialect's table")
    }

    pub(crate) fn secrets(&self) -> Vec<String> {
        let hooks = self.events.iter().chain(&self.revoke);
        let of_dialects = self.tables.iter().flat_map(|table| table.all_secrets());
        let all = of_dialects.chain(hooks.map(|hook| &hook.bearer));
        all.flatten().cloned().collect()
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HookSettings {
    pub(crate) url: Option<String>,
    pub(crate) bearer: Option<String>,
    pub(crate) command: Option<Vec<String>>,
}

/// A gateway's separate address for its control API.
#[derive(Clone)]
pub(crate) struct ControlAddress {
    pub(crate) listen: String,
    pub(crate) secure: bool,
}

impl ControlAddress {
    /// The host is the server's own, unless the address names one.
    pub(crate) fn endpoint(&self, server: &Endpoint) -> Option<Endpoint> {
        let (host, port) = self.listen.rsplit_once(':')?;
        let host = if matches!(host, "0.0.0.0" | "[::]") {
            server.host_in_url()
        } else {
            host
        };
        format!(
            "{}://{host}:{port}",
            if self.secure { "https" } else { "http" }
        )
        .parse()
        .ok()
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Tls {
    pub(crate) certificates: Vec<PathBuf>,
    pub(crate) client_certificates: bool,
}
