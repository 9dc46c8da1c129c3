//! The dialect's settings.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use isogloss_core::storage::{MemoryStorage, Storage, StorageError};
use isogloss_core::{Authenticator, DEFAULT_TENANT, Hub, Limits, Secret};

use crate::auth::{Gate, Password};
use crate::dialect::Shared;
use crate::files::DownloadDir;
use crate::offers::Offers;
use crate::{Backend, Resources, Synapse};

/// The original's limit.
const MAX_MESSAGE_BYTES: usize = 5_000_000;

/// Configures [`Synapse`].
#[must_use]
pub struct SynapseBuilder {
    hub: Hub,
    path: String,
    tenant: String,
    limits: Limits,
    authenticator: Option<Arc<dyn Authenticator>>,
    backend: Option<Box<dyn Backend>>,
    resources_in_memory: bool,
    download_dir: Option<PathBuf>,
    spool_dir: PathBuf,
    max_torrent_bytes: u64,
    max_archive_bytes: u64,
}

impl SynapseBuilder {
    pub(crate) fn new(hub: &Hub) -> Self {
        Self {
            hub: hub.clone(),
            path: "/".into(),
            tenant: DEFAULT_TENANT.into(),
            limits: Limits::default().message_bytes(MAX_MESSAGE_BYTES),
            authenticator: None,
            backend: None,
            resources_in_memory: false,
            download_dir: None,
            spool_dir: std::env::temp_dir(),
            max_torrent_bytes: 32 << 20,
            max_archive_bytes: 4 << 30,
        }
    }

    /// Asks clients for this password. With neither a password nor an authenticator anyone may
    /// connect, except a web page of another origin.
    pub fn password(self, password: impl Into<Secret>) -> Self {
        self.authenticator(Password(password.into()))
    }

    /// Has passwords checked by `authenticator`, instead of against a fixed one. It is also given
    /// the user name of Basic auth, and must answer with a principal of this dialect's tenant.
    pub fn authenticator(mut self, authenticator: impl Authenticator) -> Self {
        self.authenticator = Some(Arc::new(authenticator));
        self
    }

    /// Sets what carries out commands. Without one they get `PERMISSION_DENIED`.
    pub fn backend(mut self, backend: impl Backend) -> Self {
        self.backend = Some(Box::new(backend));
        self
    }

    /// Moves the socket and uploads from `/`. Downloads are at `dl/` below it.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.path = path.into();
        self
    }

    /// Sets the tenant whose events fill the table. Each tenant's table is stored apart.
    pub fn tenant(mut self, tenant: impl Into<String>) -> Self {
        self.tenant = tenant.into();
        self
    }

    /// Adjusts the limits that all dialects have. The largest message is by default 5,000,000 bytes.
    pub fn limits(mut self, adjust: impl FnOnce(Limits) -> Limits) -> Self {
        self.limits = adjust(self.limits);
        self
    }

    /// Keeps resources in this process alone, for an application that writes them anew at each
    /// start. `user_data` stays in the hub's storage, and returns with its resource.
    pub fn resources_in_memory(mut self) -> Self {
        self.resources_in_memory = true;
        self
    }

    /// Confines every path that a client names to this directory, which is created if need be.
    /// By default tarballs are then unpacked there, and downloads served from there.
    pub fn download_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.download_dir = Some(dir.into());
        self
    }

    /// Where a tarball is kept until it has been checked. Default: the system's temporary directory.
    pub fn spool_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.spool_dir = dir.into();
        self
    }

    /// The largest `.torrent` file that may be uploaded. Default: 32 MiB.
    pub fn max_torrent_bytes(mut self, bytes: u64) -> Self {
        self.max_torrent_bytes = bytes;
        self
    }

    /// The largest tarball that may be uploaded. Default: 4 GiB.
    pub fn max_archive_bytes(mut self, bytes: u64) -> Self {
        self.max_archive_bytes = bytes;
        self
    }

    /// Loads the table from the hub's storage, and makes the dialect.
    pub async fn build(self) -> Result<Synapse, StorageError> {
        let download_dir = self.download_dir.as_deref().map(DownloadDir::create);
        let download_dir = download_dir.transpose().map_err(StorageError::failed)?;
        let memory = MemoryStorage::default();
        let in_memory = self.resources_in_memory.then_some(&memory as &dyn Storage);
        let resources = Resources::open(self.hub.storage(), in_memory, &self.tenant).await?;
        Ok(Synapse(Arc::new(Shared {
            gate: Gate::new(self.authenticator),
            offers: Offers::open(self.hub.storage(), &self.tenant).await?,
            pending: Default::default(),
            download_dir: download_dir.map(Arc::new),
            resources,
            hub: self.hub,
            path: self.path,
            tenant: self.tenant,
            limits: self.limits,
            backend: self.backend,
            spool_dir: self.spool_dir,
            max_torrent_bytes: self.max_torrent_bytes,
            max_archive_bytes: self.max_archive_bytes,
        })))
    }
}

impl fmt::Debug for SynapseBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SynapseBuilder")
            .field("path", &self.path)
            .field("tenant", &self.tenant)
            .finish_non_exhaustive()
    }
}
