//! Creating a stream, and checking the versions of one that exists.

use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::stream::{Config, DiscardPolicy, StorageType, Stream};
use isogloss_core::BoxError;
use isogloss_core::storage::StorageError;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::room::{self, code, lacks_storage};
use super::{MAX_LAG, OPEN_PATIENCE, RETRY};
use crate::Nats;
use crate::link::{LEASE, Link, random};
use crate::wire::FORMAT;

const REPLICAS: usize = 3;

/// The bounds of the room that is shared out where an account wants each stream to have a size.
const LEAST_ROOM: u64 = 1 << 20;
const MOST_ROOM: u64 = 1 << 40;

#[derive(Clone)]
pub(crate) struct Spec {
    pub(crate) name: String,
    /// How its subjects start. One more token follows.
    pub(crate) subjects: String,
    /// The version of its content, and the newest that this node reads.
    pub(crate) version: u32,
    pub(crate) newest_version: u32,
    pub(crate) is_durable: bool,
    /// Whether a message replaces the earlier one of its subject.
    pub(crate) is_keyed: bool,
    /// Whether a node that lacks any of it must admit no one.
    pub(crate) is_vital: bool,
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
    pub(crate) fn subject(&self, token: &str) -> String {
        format!("{}{token}", self.subjects)
    }

    /// How far out of date a ready node may be.
    pub(super) fn lease(&self) -> Duration {
        if self.is_vital { LEASE } else { MAX_LAG }
    }

    pub(super) fn survey_interval(&self) -> Duration {
        Duration::from_millis(if self.is_vital { 500 } else { 1500 })
    }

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

    pub(crate) async fn open(&self, link: &Link) -> Result<(Stream, Label), StorageError> {
        self.open_as(link, self.version).await
    }

    /// Opens the stream, and marks it as of `version` unless it is newer.
    pub(crate) async fn open_as(
        &self,
        link: &Link,
        version: u32,
    ) -> Result<(Stream, Label), StorageError> {
        let stream = self.find_or_create(link).await;
        let stream = stream.map_err(StorageError::Failed)?;
        let mut config = stream.cached_info().config.clone();
        let description = config.description.as_deref().unwrap_or_default();
        let mut label: Label = serde_json::from_str(description)
            .map_err(|_| StorageError::failed("its description is not one that isogloss wrote"))?;
        for (found, supported) in [(label.format, FORMAT), (label.version, self.newest_version)] {
            if found > supported {
                return Err(StorageError::NewerFormat {
                    name: self.name.clone(),
                    found,
                    supported,
                });
            }
        }
        if label.version < version {
            label.version = version;
            config.description = serde_json::to_string(&label).ok();
            let updated = link.insist(|| link.jetstream.update_stream(&config)).await;
            (updated.map_err(StorageError::Failed)?).map_err(StorageError::failed)?;
        }
        Ok((stream, label))
    }

    async fn find_or_create(&self, link: &Link) -> Result<Stream, BoxError> {
        match link
            .insist(|| link.jetstream.get_stream(&self.name))
            .await?
        {
            Err(error) => match error.kind() {
                GetStreamErrorKind::JetStream(it) if it.code() == 404 => self.create(link).await,
                _ => Err(error.into()),
            },
            Ok(stream) => Ok(stream),
        }
    }

    /// Asks for what is best, and then for less, as far as the broker's refusals call for it.
    async fn create(&self, link: &Link) -> Result<Stream, BoxError> {
        let mut config = self.config(link);
        let (stream, wanted) = (&self.name, config.num_replicas);
        loop {
            let error = match link
                .insist(|| link.jetstream.create_stream(&config))
                .await?
            {
                Ok(created) => {
                    if config.num_replicas < wanted {
                        tracing::warn!(
                            stream,
                            replicas = config.num_replicas,
                            "the broker has fewer than {wanted} servers, so the loss of one stops this stream"
                        );
                    }
                    return Ok(created);
                }
                Err(error) => error,
            };
            let (code, text) = (code(&error), error.to_string());
            let lacks_peers = code == Some(ErrorCode::CLUSTER_NO_PEERS);
            let needs_size = code == Some(ErrorCode::STREAM_MAX_BYTES_REQUIRED);
            let lacks_memory = code == Some(ErrorCode::MEMORY_RESOURCES_EXCEEDED);
            // One that is only down is waited for: the stream would stay short of a copy for good.
            let is_small =
                lacks_peers && !text.contains("offline") && !text.contains("insufficient");
            if is_small && config.num_replicas > 1 && link.local.settings.replicas.is_none() {
                config.num_replicas -= 1;
            } else if config.storage == StorageType::Memory
                && (lacks_memory || needs_size || lacks_storage(&error))
            {
                config.storage = StorageType::File;
            } else if needs_size && config.max_bytes <= 0 {
                config.max_bytes = self.share(link, config.num_replicas).await? as i64;
            } else if is_small {
                let replicas = config.num_replicas;
                return Err(format!("{text}: does the broker have {replicas} servers?").into());
            } else {
                return Err(error.into());
            }
        }
    }

    /// A size for the stream: a quarter of the free room for a log, and a sixteenth for a table.
    async fn share(&self, link: &Link, replicas: usize) -> Result<u64, BoxError> {
        let account = link.account().await?;
        let parts = if self.is_keyed { 16 } else { 4 };
        let most = match account.tier(replicas).limits.storage_max_stream_bytes {
            limit @ 1.. => limit as u64,
            _ => MOST_ROOM,
        };
        let free = match room::measure(link, replicas, LEAST_ROOM, MOST_ROOM).await {
            // A broker that has too few servers says so once it is given a size.
            Err(_) if replicas > 1 => room::measure(link, 1, LEAST_ROOM, MOST_ROOM).await?,
            free => free?,
        };
        match free {
            0 => Err("the account's storage is all reserved".into()),
            free => Ok(most.min(free / parts)),
        }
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
            subjects: vec![self.subject("*")],
            storage: match self.is_durable {
                true => StorageType::File,
                false => StorageType::Memory,
            },
            max_messages_per_subject: if self.is_keyed { 1 } else { -1 },
            // At a limit that an operator sets, refuse writes: never drop what was acknowledged.
            discard: DiscardPolicy::New,
            num_replicas: replicas.unwrap_or(if link.is_clustered { REPLICAS } else { 1 }),
            ..Config::default()
        }
    }
}
