//! The library as Synapse's backend.

mod table;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use isogloss_core::{Bytes, async_trait};
use isogloss_synapse::wire::{Peer, Resource, ResourceUpdate, Strategy, Tracker};
use isogloss_synapse::{AddOptions, Archive, Backend, Call, CommandError, Resources};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::library::{Library, Outcome, Settings, SharedLibrary};
use crate::store::Both;
use table::Published;

/// As often as the original pushes its transfer figures.
const TICK: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Daemon {
    library: SharedLibrary,
    published: Arc<Mutex<Published>>,
}

/// What the dialect does by default.
struct Defaults;

impl Backend for Defaults {}

impl Daemon {
    pub(crate) fn new(library: SharedLibrary) -> Self {
        Self {
            library,
            published: Arc::default(),
        }
    }

    /// Keeps the library, and through it the table, up with the engine.
    pub(crate) async fn watch(self, resources: Resources) {
        loop {
            tokio::time::sleep(TICK).await;
            self.library.lock().await.tick().await;
            self.publish(&resources).await;
        }
    }

    pub(crate) async fn publish(&self, resources: &Resources) {
        let mut library = self.library.lock().await;
        self.published
            .lock()
            .await
            .update(&mut library, resources)
            .await;
    }

    /// Runs a command and publishes its effect, to the end even if its connection is closed.
    async fn run<T, F>(
        &self,
        call: &Call,
        command: impl FnOnce(OwnedMutexGuard<Library>) -> F,
    ) -> Outcome<T>
    where
        T: Send + 'static,
        F: Future<Output = Outcome<T>> + Send + 'static,
    {
        let command = command(self.library.clone().lock_owned().await);
        let (daemon, resources) = (self.clone(), call.resources().clone());
        let whole = tokio::spawn(async move {
            let outcome = command.await;
            daemon.publish(&resources).await;
            outcome
        });
        whole
            .await
            .unwrap_or_else(|_| Err(CommandError::internal("the engine failed")))
    }

    async fn set_paused(&self, call: &Call, id: &str, paused: bool) -> Outcome {
        let id = id.to_owned();
        self.run(call, |mut library| async move {
            library.set_paused(&id, paused).await
        })
        .await
    }
}

#[async_trait]
impl Backend for Daemon {
    async fn add_torrent(
        &self,
        call: &Call,
        metainfo: Bytes,
        options: AddOptions,
    ) -> Outcome<String> {
        self.run(call, |mut library| async move {
            library.add_torrent(metainfo, options).await
        })
        .await
    }

    async fn add_magnet(&self, call: &Call, uri: &str, options: AddOptions) -> Outcome<String> {
        let uri = uri.to_owned();
        self.run(call, |mut library| async move {
            library.add_magnet(&uri, options).await
        })
        .await
    }

    /// The library is not held meanwhile, since a tarball can be large.
    async fn add_files(&self, call: &Call, path: &str, archive: Archive) -> Outcome {
        let unpacked = Defaults.add_files(call, path, archive).await;
        self.run(call, |mut library| async move {
            library.recheck_changed().await;
            unpacked
        })
        .await
    }

    async fn pause(&self, call: &Call, id: &str) -> Outcome {
        self.set_paused(call, id, true).await
    }

    async fn resume(&self, call: &Call, id: &str) -> Outcome {
        self.set_paused(call, id, false).await
    }

    async fn update(&self, call: &Call, update: &ResourceUpdate) -> Outcome {
        let throttle = Both {
            up: update.throttle_up,
            down: update.throttle_down,
        };
        match (call.resources().get(&update.id), update.priority) {
            (Some(Resource::Server(_)), _) => {
                self.run(call, |mut library| async move {
                    library.set_throttle(throttle).await
                })
                .await
            }
            (Some(Resource::File(file)), Some(priority)) => {
                let set = |mut library: OwnedMutexGuard<Library>| async move {
                    let found = library
                        .get(&file.torrent_id)?
                        .files()
                        .find(|(known, _)| known.path == file.path);
                    let index = found
                        .ok_or_else(|| CommandError::invalid("the file is gone"))?
                        .0
                        .index;
                    library
                        .set_file_priority(&file.torrent_id, index, priority)
                        .await
                };
                self.run(call, set).await
            }
            _ if update
                .strategy
                .is_some_and(|strategy| strategy != Strategy::Sequential) =>
            {
                Err(CommandError::denied(
                    "the engine fetches pieces in order, and has no other strategy",
                ))
            }
            _ => {
                let id = update.id.clone();
                let settings = Settings {
                    path: update.path.clone(),
                    priority: update.priority,
                    throttle,
                };
                self.run(call, |mut library| async move {
                    library.configure(&id, settings).await
                })
                .await
            }
        }
    }

    async fn remove(&self, call: &Call, resource: &Resource, artifacts: bool) -> Outcome {
        match resource.clone() {
            Resource::Torrent(torrent) => {
                self.run(call, |mut library| async move {
                    library.remove(&torrent.id, artifacts).await
                })
                .await
            }
            Resource::Tracker(Tracker {
                torrent_id, url, ..
            }) => {
                self.run(call, |mut library| async move {
                    library.remove_tracker(&torrent_id, &url).await
                })
                .await
            }
            Resource::Peer(Peer { torrent_id, ip, .. }) => {
                let address = ip
                    .parse()
                    .map_err(|_| CommandError::invalid("the peer is gone"))?;
                self.run(call, |mut library| async move {
                    library.remove_peer(&torrent_id, address).await
                })
                .await
            }
            _ => Err(CommandError::invalid("it cannot be removed")),
        }
    }

    async fn add_peer(&self, call: &Call, id: &str, address: SocketAddr) -> Outcome<String> {
        let id = id.to_owned();
        self.run(call, |mut library| async move {
            let connection = library.add_peer(&id, address).await?;
            Ok(Peer::id_for(
                &library.get(&id)?.record.info_hash,
                connection,
            ))
        })
        .await
    }

    async fn add_tracker(&self, call: &Call, id: &str, url: &str) -> Outcome<String> {
        let (id, url) = (id.to_owned(), url.to_owned());
        let parsed = url
            .parse()
            .map_err(|_| CommandError::invalid(format!("Invalid tracker URI: {url}")))?;
        self.run(call, |mut library| async move {
            library.add_tracker(&id, parsed).await?;
            Ok(Tracker::id_for(&library.get(&id)?.record.info_hash, &url))
        })
        .await
    }

    async fn update_tracker(&self, call: &Call, id: &str) -> Outcome {
        let Some(Resource::Tracker(tracker)) = call.resources().get(id) else {
            return Err(CommandError::invalid("the tracker is gone"));
        };
        self.run(call, |mut library| async move {
            library.announce(&tracker.torrent_id).await
        })
        .await
    }

    async fn validate(&self, call: &Call, id: &str) -> Outcome {
        let id = id.to_owned();
        self.run(
            call,
            |mut library| async move { library.validate(&id).await },
        )
        .await
    }

    /// The engine asks the system's resolver each time, so its cache is always empty.
    async fn purge_dns(&self, _: &Call) -> Outcome {
        Ok(())
    }
}
