//! The `[torrentd]` table: starting the engine, and mounting both views of it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use isogloss_core::{BoxError, async_trait};
use isogloss_kit::{Config, Grant, Manifest, Parsed, Plugin, Setup};
use isogloss_mosaic::{Mosaic, User};
use isogloss_synapse::Synapse;
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::directories::Directories;
use crate::engine::Engine;
use crate::library::Library;
use crate::store::Store;
use crate::{mosaic, password, synapse};

/// How long a stop waits for the engine, and for the last totals to be saved.
const STOP_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TorrentdTable {
    peer_listen: Option<Parsed<SocketAddr>>,
    download_dir: Option<PathBuf>,
    offline: bool,
    web_root: Option<PathBuf>,
}

#[async_trait]
impl Plugin for TorrentdTable {
    fn manifest(&self) -> Manifest {
        Manifest::new("torrentd")
    }

    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
        let (config, hub) = (setup.config(), setup.hub());
        if config.is_clustered() {
            return Err(config
                .error("broker", "the daemon's torrents are on one machine")
                .into());
        }
        if setup.is_trial() {
            return Ok(());
        }
        let data_dir = config.data_dir();
        let path = |given: &Option<PathBuf>| given.as_deref().map(|path| config.path(path));
        let (downloads, web_root) = (path(&self.download_dir), path(&self.web_root));
        let directories =
            Directories::prepare(data_dir, downloads.as_deref(), web_root.as_deref())?;
        let downloads = directories.downloads;
        let (store, mut saved) = Store::open(hub).await?;
        let password = password::find(config)?;
        let admin = User::new(1, "admin")
            .with_admin(true)
            .with_password(password::hash(&password, &mut saved.daemon));

        let engine = Engine::start(self.peer_address(), self.offline, directories.engine).await?;
        setup.announce("peers", engine.peer_address().to_string());
        setup.announce("downloads", downloads.display().to_string());
        setup.announce("password", password::whereabouts(data_dir));
        let library = Library::open(engine, store, saved, downloads.clone()).await?;
        let library = Arc::new(Mutex::new(library));

        let backend = synapse::Daemon::new(library.clone());
        let synapse = Synapse::builder(hub)
            .password(password)
            .backend(backend.clone())
            .resources_in_memory()
            .download_dir(&downloads)
            .spool_dir(data_dir)
            .build()
            .await?;
        backend.publish(synapse.resources()).await;
        let watching = tokio::spawn(backend.watch(synapse.resources().clone()));
        setup.mount(synapse);

        let source = mosaic::Source(library.clone());
        let mosaic = Mosaic::builder(hub)
            .users([admin])
            .tick_source(source.clone());
        let mosaic = mosaic.build().await?;
        let address = Arc::new(OnceLock::new());
        for route in mosaic::routes(mosaic.clone(), source, address.clone(), web_root.as_deref()) {
            setup.route(route);
        }
        setup.on_listening(move |bound| _ = address.set(bound));
        setup.mount(mosaic);

        setup.after_drain("the torrent engine", STOP_LIMIT, async move {
            let mut library = library.lock().await;
            watching.abort();
            Ok(library.stop().await?)
        });
        Ok(())
    }

    fn token(&self, config: &Config, _: &Grant) -> Result<String, BoxError> {
        config.check_data_dir()?;
        Ok(password::find(config)?.expose().into())
    }
}

impl TorrentdTable {
    fn peer_address(&self) -> SocketAddr {
        match self.peer_listen {
            Some(Parsed(address)) => address,
            None if self.offline => (Ipv4Addr::LOCALHOST, 0).into(),
            None => (Ipv6Addr::UNSPECIFIED, 16493).into(),
        }
    }
}
