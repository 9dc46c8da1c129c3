//! The `[record]` table.

#[cfg(feature = "nats")]
mod cluster;
mod commands;
mod policy;

use std::path::{Path, PathBuf};

use clap::{FromArgMatches, Subcommand};
use isogloss_core::http::HeaderValue;
use isogloss_core::{BoxError, Limits, async_trait};
use isogloss_kit::{Config, Count, Manifest, Parsed, Period, Plugin, Setup, Size, apply};
use isogloss_record::store::DiskStore;
use isogloss_record::{Relay, RelayBuilder, StoreError};
use serde::Deserialize;

use self::commands::Command;
use self::policy::{Policy, PolicySettings, Rules};

/// What is absent keeps the library's default.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RecordTable {
    path: Option<String>,
    max_size: Option<Size>,
    queries: Option<Count>,
    query_timeout: Option<Period>,
    idle_timeout: Option<Period>,
    connections: Option<Count>,
    service_url: Option<Parsed<HeaderValue>>,
    #[serde(default)]
    policy: PolicySettings,
}

#[async_trait]
impl Plugin for RecordTable {
    fn manifest(&self) -> Manifest {
        let commands = Command::augment_subcommands(clap::Command::new("record"))
            .about("Sign, submit, query and back up the record dialect's records")
            .subcommand_required(true)
            .arg_required_else_help(true);
        Manifest::new("record")
            .template(
                "# Anyone may submit and query records, unless [record.policy] says otherwise.\n",
            )
            .reloads(&["policy"])
            .command(commands)
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        #[cfg(feature = "nats")]
        if let Some(nats) = setup.nats() {
            return cluster::mount(self, setup, nats).await;
        }
        let dir = match setup.is_trial() {
            true => own_store_dir(setup.config()),
            false => store_dir(setup.config())?,
        };
        let relay = self.relay(setup, &dir)?.build();
        serve(setup, relay);
        Ok(())
    }

    async fn run(&self, config: &Config, _: &str, args: &clap::ArgMatches) -> Result<(), BoxError> {
        let outcome = commands::run(config, Command::from_arg_matches(args)?).await;
        // Unwrapped, so that the program can tell a closed output from a failure.
        outcome.map_err(anyhow::Error::reallocate_into_boxed_dyn_error_without_backtrace)
    }

    #[cfg(feature = "nats")]
    async fn migrate(&self, config: &Config, nats: &isogloss_nats::Nats) -> Result<(), BoxError> {
        cluster::migrate(config, nats).await
    }
}

impl RecordTable {
    fn path(&self) -> &str {
        self.path.as_deref().unwrap_or("/record")
    }

    fn relay(&self, setup: &mut Setup<'_>, store: &Path) -> Result<RelayBuilder, BoxError> {
        let rules = setup.live(|config| Rules::new(config, &config.table::<Self>()?.policy))?;
        let mut relay = Relay::builder(setup.hub(), open_store(setup.config(), store)?)
            .path(self.path())
            .limits(|limits| apply(limits, Limits::idle_timeout, self.idle_timeout))
            .limits(|limits| apply(limits, Limits::connections, self.connections))
            .policy(Policy(rules));
        relay = apply(relay, RelayBuilder::max_queries, self.queries);
        relay = apply(relay, RelayBuilder::query_timeout, self.query_timeout);
        if let Some(Parsed(url)) = &self.service_url {
            relay = relay.service_url(url.clone());
        }
        Ok(relay)
    }
}

fn serve(setup: &mut Setup<'_>, relay: Relay) {
    setup.mount(relay.clone());
    // Added after the rules' own reload, so it finds the new bans.
    setup.on_reload(move |_| {
        let relay = relay.clone();
        Ok(Box::new(move || relay.enforce_bans()))
    });
}

/// Where a single node keeps its records.
fn own_store_dir(config: &Config) -> PathBuf {
    config.data_dir().join("records")
}

/// The store that this gateway serves: in a cluster, its copy of the log that it followed last.
fn store_dir(config: &Config) -> Result<PathBuf, BoxError> {
    config.check_data_dir()?;
    match config.is_clustered() {
        false => Ok(own_store_dir(config)),
        #[cfg(feature = "nats")]
        true => cluster::current_copy(config),
        // Another crate may have given the kit a cluster, in which each node would keep its own records.
        #[cfg(not(feature = "nats"))]
        true => Err("records in a cluster take the cargo feature `nats` of `isogloss`".into()),
    }
}

/// Opens the store, or creates it. A running gateway may have it open too.
fn open_store(config: &Config, dir: &Path) -> Result<DiskStore, StoreError> {
    let table = config.table::<RecordTable>().ok();
    match table.and_then(|table| table.max_size) {
        Some(Size(bytes)) => DiskStore::with_max_size(dir, bytes),
        None => DiskStore::open(dir),
    }
}
