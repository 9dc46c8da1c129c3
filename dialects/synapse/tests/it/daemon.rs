//! A backend that notes what it is asked, and changes the table as a daemon would.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use isogloss_core::{Bytes, async_trait};
use isogloss_synapse::wire::{Resource, ResourceUpdate};
use isogloss_synapse::{AddOptions, Backend, Call, CommandError};

use crate::support::*;

type Outcome<T = ()> = Result<T, CommandError>;

#[derive(Clone, Default)]
pub(crate) struct Daemon(Arc<Mutex<Vec<String>>>);

impl Daemon {
    pub(crate) async fn serve() -> (Site, Self) {
        let daemon = Self::default();
        let site = Site::start(|builder| builder.backend(daemon.clone())).await;
        (site.with_family().await, daemon)
    }

    /// What was asked since the last call.
    pub(crate) fn asked(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    fn note(&self, command: String) -> Outcome {
        self.0.lock().unwrap().push(command);
        Ok(())
    }

    async fn add(&self, call: &Call, id: &str, options: AddOptions) -> Outcome<String> {
        let AddOptions {
            path,
            start,
            import,
            ..
        } = options;
        self.note(format!("add {id} {path:?} {start} {import}"))?;
        call.resources().put([torrent(id, id)]).await?;
        Ok(id.into())
    }
}

#[async_trait]
impl Backend for Daemon {
    /// A "torrent file" is `d`, the id and `e`.
    async fn add_torrent(
        &self,
        call: &Call,
        metainfo: Bytes,
        options: AddOptions,
    ) -> Outcome<String> {
        match &metainfo[..] {
            [b'd', id @ .., b'e'] => self.add(call, &String::from_utf8_lossy(id), options).await,
            _ => Err(CommandError::transfer_failed(
                "Invalid torrent file uploaded",
            )),
        }
    }

    async fn add_magnet(&self, call: &Call, uri: &str, options: AddOptions) -> Outcome<String> {
        self.add(call, uri.rsplit(':').next().unwrap(), options)
            .await
    }

    async fn pause(&self, call: &Call, id: &str) -> Outcome {
        self.note(format!("pause {id}"))?;
        Ok(call
            .resources()
            .update(id, json!({"status": "paused"}))
            .await?)
    }

    async fn resume(&self, call: &Call, id: &str) -> Outcome {
        self.note(format!("resume {id}"))?;
        Ok(call
            .resources()
            .update(id, json!({"status": "pending"}))
            .await?)
    }

    async fn update(&self, call: &Call, update: &ResourceUpdate) -> Outcome {
        match update.path.as_deref() {
            Some("/full") => return Err(CommandError::internal("the disk is full")),
            Some("alias") => {
                call.resources()
                    .update(&update.id, json!({"path": "/real"}))
                    .await?;
                // Gives the change every chance to be pushed ahead of the reply.
                tokio::task::yield_now().await;
            }
            _ => {}
        }
        self.note(format!("update {}", json!(update)))
    }

    async fn remove(&self, _: &Call, resource: &Resource, artifacts: bool) -> Outcome {
        self.note(format!("remove {} {artifacts}", resource.id()))
    }

    async fn add_peer(&self, _: &Call, id: &str, address: SocketAddr) -> Outcome<String> {
        self.note(format!("peer {id} {address}"))
            .map(|()| "P2".into())
    }

    async fn add_tracker(&self, call: &Call, id: &str, url: &str) -> Outcome<String> {
        self.note(format!("tracker {id} {url}"))?;
        call.resources().put([Tracker::new("K2", id, url)]).await?;
        Ok("K2".into())
    }

    async fn update_tracker(&self, _: &Call, id: &str) -> Outcome {
        self.note(format!("announce {id}"))
    }

    async fn validate(&self, _: &Call, id: &str) -> Outcome {
        self.note(format!("validate {id}"))
    }

    async fn purge_dns(&self, _: &Call) -> Outcome {
        self.note("purge".into())
    }
}
