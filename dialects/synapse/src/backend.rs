//! What the application does when a client asks.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use isogloss_core::http::Body;
use isogloss_core::{Bytes, Principal, async_trait};

use crate::files::DownloadDir;
use crate::wire::{File, Resource, ResourceUpdate};
use crate::{Archive, CommandError, Resources};

/// Carries out clients' commands. Whatever is not implemented is refused with `PERMISSION_DENIED`.
///
/// The dialect has checked that ids exist and are of the right kind, that values are in range, and
/// that no path holds `..`. With a [download directory](crate::SynapseBuilder::download_dir), paths
/// are also absolute and inside it.
///
/// A connection's commands run one at a time, so return once long work has been started. Clients
/// learn of its progress from the table.
///
/// ```
/// use isogloss_core::async_trait;
/// use isogloss_synapse::{Backend, Call, CommandError};
///
/// struct PauseOnly;
///
/// #[async_trait]
/// impl Backend for PauseOnly {
///     async fn pause(&self, call: &Call, torrent_id: &str) -> Result<(), CommandError> {
///         let fields = serde_json::json!({ "status": "paused" });
///         Ok(call.resources().update(torrent_id, fields).await?)
///     }
/// }
/// ```
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// Adds a torrent from the content of a `.torrent` file, puts it in the table and gives its id.
    async fn add_torrent(
        &self,
        call: &Call,
        metainfo: Bytes,
        options: AddOptions,
    ) -> Result<String, CommandError> {
        let _ = (call, metainfo, options);
        Err(CommandError::unsupported("add torrents"))
    }

    /// Adds a torrent from a magnet link, puts it in the table and gives its id.
    async fn add_magnet(
        &self,
        call: &Call,
        uri: &str,
        options: AddOptions,
    ) -> Result<String, CommandError> {
        let _ = (call, uri, options);
        Err(CommandError::unsupported("add magnet links"))
    }

    /// Unpacks an uploaded tarball at `path`. The default does so in the download directory.
    async fn add_files(
        &self,
        call: &Call,
        path: &str,
        archive: Archive,
    ) -> Result<(), CommandError> {
        match &call.download_dir {
            Some(dir) => archive.unpack(Arc::clone(dir), path).await,
            None => Err(CommandError::unsupported("take files")),
        }
    }

    /// Pauses a torrent.
    async fn pause(&self, call: &Call, torrent_id: &str) -> Result<(), CommandError> {
        let _ = (call, torrent_id);
        Err(CommandError::unsupported("pause torrents"))
    }

    /// Resumes a torrent.
    async fn resume(&self, call: &Call, torrent_id: &str) -> Result<(), CommandError> {
        let _ = (call, torrent_id);
        Err(CommandError::unsupported("resume torrents"))
    }

    /// Changes settings. `update` has only fields that apply to the resource, and no `user_data`.
    ///
    /// On success the dialect writes to the table those of them that the backend has not.
    async fn update(&self, call: &Call, update: &ResourceUpdate) -> Result<(), CommandError> {
        let _ = (call, update);
        Err(CommandError::unsupported("change settings"))
    }

    /// Removes a torrent, a peer or a tracker; with `artifacts`, a torrent's data too.
    ///
    /// On success the dialect removes it from the table.
    async fn remove(
        &self,
        call: &Call,
        resource: &Resource,
        artifacts: bool,
    ) -> Result<(), CommandError> {
        let _ = (call, resource, artifacts);
        Err(CommandError::unsupported("remove resources"))
    }

    /// Starts connecting to a peer, and gives the id that the peer will have.
    async fn add_peer(
        &self,
        call: &Call,
        torrent_id: &str,
        address: SocketAddr,
    ) -> Result<String, CommandError> {
        let _ = (call, torrent_id, address);
        Err(CommandError::unsupported("add peers"))
    }

    /// Adds a tracker unless the torrent has it already, puts it in the table and gives its id.
    async fn add_tracker(
        &self,
        call: &Call,
        torrent_id: &str,
        url: &str,
    ) -> Result<String, CommandError> {
        let _ = (call, torrent_id, url);
        Err(CommandError::unsupported("add trackers"))
    }

    /// Announces to a tracker now.
    async fn update_tracker(&self, call: &Call, tracker_id: &str) -> Result<(), CommandError> {
        let _ = (call, tracker_id);
        Err(CommandError::unsupported("announce to trackers"))
    }

    /// Starts checking a torrent's data.
    async fn validate(&self, call: &Call, torrent_id: &str) -> Result<(), CommandError> {
        let _ = (call, torrent_id);
        Err(CommandError::unsupported("validate torrents"))
    }

    /// Empties the DNS cache.
    async fn purge_dns(&self, call: &Call) -> Result<(), CommandError> {
        let _ = call;
        Err(CommandError::unsupported("purge its DNS cache"))
    }

    /// Gives a file's content from `range.start` on. No more than `range` is read, which lies
    /// within the file's `size` and is empty for `HEAD`. See [`Body::from_reader`].
    ///
    /// The default reads a complete file from the download directory, at its torrent's `path`.
    async fn open_file(
        &self,
        call: &Call,
        file: &File,
        range: Range<u64>,
    ) -> Result<Body, CommandError> {
        let Some(dir) = &call.download_dir else {
            return Err(CommandError::unsupported("serve files"));
        };
        let Some(Resource::Torrent(torrent)) = call.resources.get(&file.torrent_id) else {
            return Err(CommandError::unknown(&file.torrent_id));
        };
        dir.open(&torrent, file, range.start).await
    }
}

/// Who asks, and the table that they see.
#[derive(Debug, Clone)]
pub struct Call {
    pub(crate) principal: Principal,
    pub(crate) resources: Resources,
    pub(crate) download_dir: Option<Arc<DownloadDir>>,
}

/// How a client wants a torrent added.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AddOptions {
    /// Where its data goes, if not to the default place.
    pub path: Option<String>,
    /// Whether to start it, or add it paused.
    pub start: bool,
    /// Whether its data is there already.
    pub import: bool,
}

impl Call {
    /// The client. It is anonymous unless an authenticator named it, and always for a download.
    pub fn principal(&self) -> &Principal {
        &self.principal
    }

    /// The table.
    pub fn resources(&self) -> &Resources {
        &self.resources
    }
}

/// Stands in where the application has given none.
pub(crate) struct NoBackend;

impl Backend for NoBackend {}
