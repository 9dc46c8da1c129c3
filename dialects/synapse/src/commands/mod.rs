//! The messages that ask for something to be done: checking them, and asking the backend.

mod update;

use std::time::Duration;

use crate::dialect::Shared;
use crate::offers::Purpose;
use crate::watch::Outlet;
use crate::wire::{ErrorKind, Kind, ServerMessage};
use crate::{AddOptions, Call, CommandError, files};

/// How long a resource that the backend has added may take to show in the table.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(10);

/// The surroundings of one command.
pub(crate) struct Commands<'a> {
    shared: &'a Shared,
    outlet: &'a Outlet,
    serial: u64,
}

type Outcome = Result<(), CommandError>;

impl<'a> Commands<'a> {
    pub(crate) fn new(shared: &'a Shared, outlet: &'a Outlet, serial: u64) -> Self {
        Self {
            shared,
            outlet,
            serial,
        }
    }

    pub(crate) async fn pause(&self, id: &str) -> Outcome {
        self.expect(id, Kind::Torrent, "Only torrents can be paused")?;
        self.shared.backend().pause(&self.call(), id).await
    }

    pub(crate) async fn resume(&self, id: &str) -> Outcome {
        self.expect(id, Kind::Torrent, "Only torrents can be resumed")?;
        self.shared.backend().resume(&self.call(), id).await
    }

    pub(crate) async fn validate(&self, id: &str) -> Outcome {
        self.expect(id, Kind::Torrent, "Only torrents can be validated")?;
        self.shared.backend().validate(&self.call(), id).await
    }

    pub(crate) async fn update_tracker(&self, id: &str) -> Outcome {
        self.expect(id, Kind::Tracker, "UPDATE_TRACKER not used with tracker")?;
        self.shared.backend().update_tracker(&self.call(), id).await
    }

    pub(crate) async fn purge_dns(&self) -> Outcome {
        self.shared.backend().purge_dns(&self.call()).await
    }

    pub(crate) async fn remove(&self, id: String, artifacts: Option<bool>) -> Outcome {
        let resource = self.shared.resources.get(&id);
        let resource = resource.ok_or_else(|| CommandError::unknown(&id))?;
        if matches!(resource.kind(), Kind::Server | Kind::File) {
            let reason = "Only torrents, trackers, and peers may be removed";
            return Err(CommandError::new(ErrorKind::InvalidResource, reason));
        }
        let artifacts = artifacts.unwrap_or(false);
        self.shared
            .backend()
            .remove(&self.call(), &resource, artifacts)
            .await?;
        self.shared.resources.remove([id.clone()]).await?;
        let (serial, ids) = (self.serial, vec![id]);
        self.reply(&ServerMessage::ResourcesRemoved { serial, ids })
    }

    pub(crate) async fn add_peer(&self, id: &str, ip: &str) -> Outcome {
        self.expect(id, Kind::Torrent, "ADD_PEER not used with torrent")?;
        let invalid = |_| CommandError::invalid(format!("Invalid peer IP address: {ip}"));
        let address = ip.parse().map_err(invalid)?;
        let id = self
            .shared
            .backend()
            .add_peer(&self.call(), id, address)
            .await?;
        let serial = self.serial;
        self.reply(&ServerMessage::ResourcePending { serial, id })
    }

    pub(crate) async fn add_tracker(&self, id: &str, uri: &str) -> Outcome {
        self.expect(id, Kind::Torrent, "ADD_TRACKER not used with torrent")?;
        let invalid = |_| CommandError::invalid(format!("Invalid tracker URI: {uri}"));
        let url = url::Url::parse(uri).map_err(invalid)?;
        let id = self
            .shared
            .backend()
            .add_tracker(&self.call(), id, url.as_str())
            .await?;
        self.reply(&added(self.shared, self.serial, id).await?)
    }

    pub(crate) async fn add_magnet(&self, uri: &str, path: Option<String>, start: bool) -> Outcome {
        let options = self.add_options(path, start, false).await?;
        if !url::Url::parse(uri).is_ok_and(|url| url.scheme() == "magnet") {
            return Err(CommandError::invalid(
                "Invalid magnet: not a `magnet:` link",
            ));
        }
        let id = self
            .shared
            .backend()
            .add_magnet(&self.call(), uri, options)
            .await?;
        self.reply(&added(self.shared, self.serial, id).await?)
    }

    pub(crate) async fn upload_torrent(
        &self,
        size: u64,
        path: Option<String>,
        start: bool,
        import: bool,
    ) -> Outcome {
        let options = self.add_options(path, start, import).await?;
        self.offer(
            size,
            self.shared.max_torrent_bytes,
            Purpose::Torrent(options),
        )
        .await
    }

    pub(crate) async fn upload_files(&self, size: u64, path: String) -> Outcome {
        if self.shared.backend.is_none() && self.shared.download_dir.is_none() {
            return Err(CommandError::unsupported("take files"));
        }
        let path = self.confine(path).await?;
        self.offer(size, self.shared.max_archive_bytes, Purpose::Files { path })
            .await
    }

    async fn add_options(
        &self,
        path: Option<String>,
        start: bool,
        import: bool,
    ) -> Result<AddOptions, CommandError> {
        if self.shared.backend.is_none() {
            return Err(CommandError::unsupported("add torrents"));
        }
        let path = match path {
            Some(path) => Some(self.confine(path).await?),
            None => None,
        };
        Ok(AddOptions {
            path,
            start,
            import,
        })
    }

    async fn offer(&self, size: u64, limit: u64, purpose: Purpose) -> Outcome {
        if size > limit {
            let reason = format!("this upload may be at most {limit} bytes long");
            return Err(CommandError::invalid(reason));
        }
        let offers = &self.shared.offers;
        self.reply(
            &offers
                .make(self.outlet.peer(), self.serial, size, purpose)
                .await?,
        )
    }

    async fn confine(&self, path: String) -> Result<String, CommandError> {
        files::confine(self.shared.download_dir.as_ref(), path).await
    }

    fn expect(&self, id: &str, kind: Kind, otherwise: &str) -> Outcome {
        match self.shared.resources.state().read().rows.get(id) {
            Some(row) if row.kind == kind => Ok(()),
            Some(_) => Err(CommandError::new(ErrorKind::InvalidResource, otherwise)),
            None => Err(CommandError::unknown(id)),
        }
    }

    fn call(&self) -> Call {
        self.shared.call(self.outlet.peer().principal())
    }

    fn reply(&self, message: &ServerMessage) -> Outcome {
        self.outlet.peer().send_json(message);
        Ok(())
    }
}

/// The reply to a command that has added a resource. Clients fetch it next, so it must be there.
pub(crate) async fn added(
    shared: &Shared,
    serial: u64,
    id: String,
) -> Result<ServerMessage, CommandError> {
    let arrival = tokio::time::timeout(ARRIVAL_TIMEOUT, shared.resources.arrival(&id));
    if arrival.await.is_err() {
        let reason = format!("the backend added {id}, but did not put it in the table");
        tracing::warn!(reason, "a Synapse command failed");
        return Err(CommandError::internal(reason));
    }
    let ids = vec![id];
    Ok(ServerMessage::ResourcesExtant { serial, ids })
}
