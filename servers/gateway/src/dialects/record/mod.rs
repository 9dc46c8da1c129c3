//! The `[record]` table.

mod policy;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use isogloss_core::http::HeaderValue;
use isogloss_core::{DEFAULT_TENANT, Limits, async_trait};
use isogloss_nats::{Nats, NatsRecordLog};
use isogloss_record::{Relay, store::DiskStore};
use serde::Deserialize;

use self::policy::{PolicySettings, Rules};
use super::{DialectTable, apply};
use crate::config::{Config, Count, Parsed, Period, Size};
use crate::server::Setup;

/// The directory of a cluster node's copies of the log, and the file there that names the one in use.
const COPIES: &str = "cluster-records";
const CURRENT_COPY: &str = "current";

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
impl DialectTable for RecordTable {
    fn name(&self) -> &'static str {
        "record"
    }

    fn path(&self) -> &str {
        self.path.as_deref().unwrap_or("/record")
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<()> {
        let rules = setup.live(|config| {
            let table = config.settings.record.as_ref();
            let table = table.context("removing [record] takes a restart")?;
            Rules::new(config, &table.policy)
        })?;
        let (log, dir) = match setup.nats {
            Some(nats) => {
                let log = open_log(nats).await?;
                let dir = adopt_copy(setup.config, log.id());
                (
                    Some(log),
                    dir.context("cannot write to the data directory")?,
                )
            }
            None => (None, own_store_dir(setup.config)),
        };
        let mut relay = Relay::builder(setup.hub, open_store(setup.config, &dir)?)
            .path(self.path())
            .limits(|limits| apply(limits, Limits::idle_timeout, self.idle_timeout))
            .limits(|limits| apply(limits, Limits::connections, self.connections))
            .policy(rules);
        if let Some(Count(count)) = self.queries {
            relay = relay.max_queries(count);
        }
        if let Some(Period(timeout)) = self.query_timeout {
            relay = relay.query_timeout(timeout);
        }
        if let Some(Parsed(url)) = &self.service_url {
            relay = relay.service_url(url.clone());
        }
        if let Some(log) = &log {
            relay = relay.log(log.clone());
        }
        let relay = relay.build();
        if let Some(log) = log {
            // It follows until the process ends.
            std::mem::forget(log.follow(&relay).await?);
        }
        setup.mount(relay);
        Ok(())
    }
}

/// Where a single node keeps its records.
pub(crate) fn own_store_dir(config: &Config) -> PathBuf {
    config.data_dir().join("records")
}

/// The store that this gateway serves: in a cluster, its copy of the log that it followed last.
pub(crate) fn store_dir(config: &Config) -> Result<PathBuf> {
    config.check_data_dir()?;
    if !config.is_clustered() {
        return Ok(own_store_dir(config));
    }
    let copies = config.data_dir().join(COPIES);
    let id = std::fs::read_to_string(copies.join(CURRENT_COPY));
    let problem = || format!("this node has no records in {} yet", copies.display());
    Ok(copies.join(id.with_context(problem)?.trim()))
}

pub(crate) async fn open_log(nats: &Nats) -> Result<NatsRecordLog> {
    Ok(NatsRecordLog::open(nats, DEFAULT_TENANT).await?)
}

/// Opens the store, or creates it. A running gateway may have it open too.
pub(crate) fn open_store(config: &Config, dir: &Path) -> Result<DiskStore> {
    let table = config.settings.record.as_ref();
    Ok(match table.and_then(|table| table.max_size) {
        Some(Size(bytes)) => DiskStore::with_max_size(dir, bytes)?,
        None => DiskStore::open(dir)?,
    })
}

/// A store's positions are those of one log, so each log has a copy of its own.
fn adopt_copy(config: &Config, log_id: &str) -> std::io::Result<PathBuf> {
    let copies = config.data_dir().join(COPIES);
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(&copies)?;
    let mut file = tempfile::NamedTempFile::new_in(&copies)?;
    writeln!(file, "{log_id}")?;
    file.persist(copies.join(CURRENT_COPY))?;
    Ok(copies.join(log_id))
}
