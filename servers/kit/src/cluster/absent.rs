//! What stands for the cluster in a build without one.

use anyhow::{Result, bail};
use isogloss_core::HubBuilder;
use isogloss_storage::DiskStorage;

use crate::Config;
use crate::config::needs_feature;

/// The parser refuses these keys before it comes to their values.
pub(crate) type BrokerUrls = serde::de::IgnoredAny;
pub(crate) type NatsTable = serde::de::IgnoredAny;

pub(crate) enum Cluster {}

pub(crate) fn check(config: &Config) -> Result<()> {
    // The environment can still name a broker.
    if config.is_clustered() || config.settings.nats.is_some() {
        bail!(config.error("broker", needs_feature("nats")));
    }
    Ok(())
}

pub(crate) async fn join(config: &Config, _: &DiskStorage) -> Result<Option<Cluster>> {
    check(config).map(|()| None)
}

impl Cluster {
    pub(crate) fn carry(&self, _: HubBuilder) -> HubBuilder {
        match *self {}
    }

    pub(crate) async fn leave(self) {
        match self {}
    }
}
