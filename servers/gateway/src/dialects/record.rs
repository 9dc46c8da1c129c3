//! The `[record]` table.

mod policy;

use std::path::PathBuf;

use anyhow::Result;
use isogloss_core::http::HeaderValue;
use isogloss_core::{Limits, async_trait};
use isogloss_record::{Relay, store::DiskStore};
use serde::Deserialize;

use self::policy::{PolicySettings, Rules};
use super::{DialectTable, apply};
use crate::config::{Config, Count, Interval, Parsed, Size};
use crate::server::Setup;

/// What is absent keeps the library's default.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RecordTable {
    path: Option<String>,
    max_size: Option<Size>,
    queries: Option<Count>,
    query_timeout: Option<Interval>,
    idle_timeout: Option<Interval>,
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
            Rules::new(
                config,
                &table.map(|table| table.policy.clone()).unwrap_or_default(),
            )
        })?;
        let mut relay = Relay::builder(setup.hub, open_store(setup.config)?)
            .path(self.path())
            .limits(|limits| apply(limits, Limits::idle_timeout, self.idle_timeout))
            .limits(|limits| apply(limits, Limits::connections, self.connections))
            .policy(rules);
        if let Some(Count(count)) = self.queries {
            relay = relay.max_queries(count);
        }
        if let Some(Interval(timeout)) = self.query_timeout {
            relay = relay.query_timeout(timeout);
        }
        if let Some(Parsed(url)) = &self.service_url {
            relay = relay.service_url(url.clone());
        }
        setup.mount(relay.build());
        Ok(())
    }
}

pub(crate) fn store_dir(config: &Config) -> PathBuf {
    config.data_dir().join("records")
}

/// Opens the store, or creates it. A running gateway may have it open too.
pub(crate) fn open_store(config: &Config) -> Result<DiskStore> {
    let table = config.settings.record.as_ref();
    Ok(match table.and_then(|table| table.max_size) {
        Some(Size(bytes)) => DiskStore::with_max_size(store_dir(config), bytes)?,
        None => DiskStore::open(store_dir(config))?,
    })
}
