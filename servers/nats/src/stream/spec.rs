//! Creating a stream, and checking the versions of one that exists.

use async_nats::jetstream::stream::{Config, DiscardPolicy, StorageType, Stream};
use isogloss_core::storage::StorageError;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::{OPEN_PATIENCE, RETRY};
use crate::Nats;
use crate::link::{Link, random};
use crate::wire::FORMAT;

pub(crate) struct Spec {
    pub(crate) name: String,
    /// How its subjects start. One more token follows.
    pub(crate) subjects: String,
    /// The version of its content.
    pub(crate) version: u32,
    pub(crate) is_durable: bool,
    /// Whether a message replaces the earlier one of its subject.
    pub(crate) is_keyed: bool,
}

/// A stream's description, as JSON. Servers before 2.10 have no other place for it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Label {
    format: u32,
    version: u32,
    /// Tells a stream from an earlier one of its name.
    pub(crate) id: String,
}

impl Spec {
    /// Opens the stream for the first time, waiting for a broker that is away or choosing a leader.
    pub(crate) async fn prepare(&self, nats: &Nats) -> Result<Label, StorageError> {
        let mut failing_since = None;
        loop {
            let cause = match self.open(&*nats.links.working().await).await {
                Err(StorageError::Failed(cause)) => cause,
                outcome => return outcome.map(|(_, label)| label),
            };
            let cause = format!("cannot open the JetStream stream {}: {cause}", self.name);
            let since = failing_since.get_or_insert_with(|| {
                tracing::info!("{cause}; trying again");
                Instant::now()
            });
            if since.elapsed() > OPEN_PATIENCE {
                return Err(StorageError::failed(cause));
            }
            sleep(RETRY).await;
        }
    }

    pub(super) async fn open(&self, link: &Link) -> Result<(Stream, Label), StorageError> {
        let opened = link.jetstream.get_or_create_stream(self.config(link));
        let opened = link.guard(opened).await.map_err(StorageError::failed)?;
        let stream = opened.map_err(StorageError::failed)?;
        let mut config = stream.cached_info().config.clone();
        let description = config.description.as_deref().unwrap_or_default();
        let mut label: Label = serde_json::from_str(description)
            .map_err(|_| StorageError::failed("its description is not one that isogloss wrote"))?;
        for (found, supported) in [(label.format, FORMAT), (label.version, self.version)] {
            if found > supported {
                return Err(StorageError::NewerFormat {
                    name: self.name.clone(),
                    found,
                    supported,
                });
            }
        }
        if label.version < self.version {
            label.version = self.version;
            config.description = serde_json::to_string(&label).ok();
            let updated = link.jetstream.update_stream(config).await;
            updated.map_err(StorageError::failed)?;
        }
        Ok((stream, label))
    }

    fn config(&self, link: &Link) -> Config {
        let label = Label {
            format: FORMAT,
            version: self.version,
            id: format!("{:016x}", random()),
        };

        let replicas = link.local.settings.replicas;
        Config {
            name: self.name.clone(),
            description: serde_json::to_string(&label).ok(),
            subjects: vec![format!("{}*", self.subjects)],
            storage: match self.is_durable {
                true => StorageType::File,
                false => StorageType::Memory,
            },
            max_messages_per_subject: if self.is_keyed { 1 } else { -1 },
            // At a limit that an operator sets, refuse writes: never drop what was acknowledged.
            discard: DiscardPolicy::New,
            num_replicas: replicas.unwrap_or(if link.is_clustered { 3 } else { 1 }),
            ..Config::default()
        }
    }
}
