//! Putting the gateway together, and running it until it is told to stop.

mod authenticators;
mod certificates;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod memory;
#[cfg(test)]
mod reference;
mod reload;
mod setup;
mod signals;
mod welcome;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use isogloss_core::storage::MemoryStorage;
use isogloss_core::{BoxError, Hub, HubBuilder};
use isogloss_listener::{Listener, ListenerBuilder};
use isogloss_storage::{DiskJournal, DiskStorage};
use serde_json::Value;
use tokio::task::JoinSet;
use tokio::time::timeout;

pub use authenticators::Auth;
pub use reload::{Live, Swap};
pub use setup::Setup;

use crate::cluster::{self, Cluster};
use crate::config::{Config, Settings, Sources};
use crate::control::tokens::Question;
use crate::control::{Control, console, with_fallback};
use crate::webhook::{self, Webhooks};
use certificates::Certificate;
use setup::{Hooks, LastWork, Mode, Parts};
use signals::{Signal, Signals};

/// Below this, the limit on open files is worth a warning.
const FEW_FILES: u64 = 8192;

/// Everything but the sockets.
struct Gateway {
    clients: Listener,
    doors: Vec<Door>,
    control: Control,
    hooks: Hooks,
    webhooks: Webhooks,
    cluster: Option<Cluster>,
}

/// One address, and what is served on it.
struct Door {
    address: SocketAddr,
    tls: Option<Certificate>,
    listener: Listener,
    is_control: bool,
}

pub(crate) async fn serve(sources: &Sources) -> Result<()> {
    let mut signals = Signals::listen().context("cannot listen for signals")?;
    let config = Config::load(sources)?;
    config.check_addresses()?;
    config.warn_of_oversights();
    raise_file_limit();
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    tokio::spawn(memory::keep_returning());
    let storage = DiskStorage::open(config.data_dir())?;
    // A node waits for its broker, and catches up, for as long as that takes.
    let mut gateway = tokio::select! {
        started = Gateway::start(&config, &storage) => started?,
        () = async { while signals.next().await == Signal::Reload {} } => return Ok(()),
    };

    let addresses: Vec<_> = gateway.doors.iter().map(|door| door.address).collect();
    let mut sockets = Vec::new();
    for door in &mut gateway.doors {
        let socket = isogloss_listener::bind_beside(door.address, &addresses);
        let socket = socket.with_context(|| format!("cannot listen on {}", door.address))?;
        door.address = socket.local_addr()?;
        sockets.push(socket);
    }
    for take in gateway.hooks.on_listening.drain(..) {
        take(gateway.doors[0].address);
    }
    let mut serving = JoinSet::new();
    for (door, socket) in gateway.doors.iter().zip(sockets) {
        match door.tls.clone() {
            Some(certificate) => {
                serving.spawn(door.listener.serve_tls(socket, certificate.tls.clone()));
                serving.spawn(certificate.follow_files())
            }
            None => serving.spawn(door.listener.serve(socket)),
        };
    }
    welcome::print(&config, &gateway);

    while signals.next().await == Signal::Reload {
        let reload = || gateway.hooks.reloads.apply(&config.load_again()?);
        match reload().map_err(anyhow::Error::from_boxed) {
            Ok(()) => tracing::info!("reloaded certificates and secrets"),
            Err(error) => tracing::error!("nothing was reloaded: {error:#}"),
        }
    }
    tracing::info!("draining");
    tokio::select! {
        drained = gateway.drain(&config.settings) => {
            drained.map_err(anyhow::Error::from_boxed)?;
            tracing::info!("stopped");
        }
        () = signals.interrupted() => tracing::warn!("stopped without finishing the drain"),
    }
    Ok(())
}

/// Does all that a start does but listen, in a scratch data directory.
pub(crate) async fn check(mut config: Config) -> Result<()> {
    let scratch = tempfile::tempdir().context("cannot make a scratch directory")?;
    config.check_addresses()?;
    config.check_data_dir()?;
    config.warn_of_oversights();
    config.move_to(scratch.path());
    let hub = hub(&config.settings).storage(MemoryStorage::default());
    cluster::check(&config)?;
    Gateway::assemble(&config, &hub.build().await?, Mode::Trial).await?;
    Ok(())
}

/// Mounts one plug-in as [`check`] does, and puts a token to it.
pub(crate) async fn check_token(mut config: Config, question: &Question) -> Result<Value> {
    let scratch = tempfile::tempdir().context("cannot make a scratch directory")?;
    config.move_to(scratch.path());
    let hub = Hub::new();
    let mut setup = Setup::new(&config, &hub, Mode::Trial, Listener::builder(&hub))?;
    let mounted = config.plugin(&question.dialect)?.mount(&mut setup).await;
    mounted.map_err(anyhow::Error::from_boxed)?;
    question.answer(&hub).await.map_err(anyhow::Error::msg)
}

impl Gateway {
    async fn start(config: &Config, storage: &DiskStorage) -> Result<Self> {
        let mut hub = hub(&config.settings);
        if config.settings.history.durable && !config.is_clustered() {
            hub = hub.journal(DiskJournal::new(storage));
        } else if DiskJournal::set_aside(storage)? {
            tracing::warn!(
                "moved `history` in the data directory to `history.old`, since this run does not add to it"
            );
        }
        let Some(cluster) = cluster::join(config, storage).await? else {
            let hub = hub.storage(storage.clone()).build().await?;
            return Self::assemble(config, &hub, Mode::Alone).await;
        };
        let hub = cluster.carry(hub).build().await?;
        let mut gateway = Self::assemble(config, &hub, Mode::Clustered(&cluster)).await?;
        gateway.cluster = Some(cluster);
        Ok(gateway)
    }

    async fn assemble(config: &Config, hub: &Hub, mode: Mode<'_>) -> Result<Self> {
        let settings = &config.settings;
        let mut setup = Setup::new(config, hub, mode, listener(hub, settings))?;
        let control = Control::new(&mut setup)?;
        if let Some(table) = &settings.webhook {
            webhook::observe(table, &mut setup).await?;
        }
        for (_, plugin) in &config.served {
            let mounted = plugin.mount(&mut setup).await;
            mounted.map_err(anyhow::Error::from_boxed)?;
        }
        hub.open_history().await?;
        hub.presence().await?;
        let webhooks = setup.webhooks.clone();
        let Parts {
            listener: clients,
            control_routes,
            mut hooks,
        } = setup.finish();

        let (probes, api) = (control.probes(), control.routes(control_routes));
        let console = console::routes(config.program())?;
        let api = with_fallback(probes.iter().cloned().chain(api).chain(console));
        let (clients, apart) = match &settings.control {
            None => (api.fold(clients, ListenerBuilder::route), None),
            Some(listen) => {
                let apart = api.fold(Listener::builder(hub), ListenerBuilder::route);
                let clients = with_fallback(probes).fold(clients, ListenerBuilder::route);
                (clients, Some((listen.clone(), apart.build()?)))
            }
        };
        let clients = clients.build()?;

        let for_clients = settings.client_addresses().into_iter();
        let for_clients = for_clients.map(|(key, listen)| (key, listen, clients.clone(), false));
        let apart = apart.map(|(listen, listener)| ("control.tls".into(), listen, listener, true));
        let mut doors = Vec::new();
        for (key, listen, listener, is_control) in for_clients.chain(apart) {
            let tls = listen
                .tls
                .map(|files| Certificate::load(config, key, files, &mut hooks.reloads))
                .transpose()?;
            doors.push(Door {
                address: listen.listen.0,
                tls,
                listener,
                is_control,
            });
        }
        Ok(Self {
            clients,
            doors,
            control,
            hooks,
            webhooks,
            cluster: None,
        })
    }

    async fn drain(self, settings: &Settings) -> Result<(), BoxError> {
        self.control.fail_readiness();
        tokio::time::sleep(settings.drain.delay.0).await;
        self.clients.shutdown(settings.drain.spread.0).await;
        let mut outcome = Ok(());
        for LastWork { name, limit, work } in self.hooks.last_work {
            match timeout(limit, work).await {
                Ok(done) => outcome = outcome.and(done),
                Err(_) => tracing::warn!("gave up waiting for {name}"),
            }
        }
        if let Some(cluster) = self.cluster {
            cluster.leave().await;
        }
        self.webhooks.drain().await;
        // Open until now, so that the drain could be watched.
        for door in self.doors.iter().filter(|door| door.is_control) {
            door.listener.shutdown(Duration::ZERO).await;
        }
        outcome
    }
}

fn hub(settings: &Settings) -> HubBuilder {
    let (mut hub, limits) = (Hub::builder(), &settings.limits);
    if let Some(size) = settings.history.budget {
        hub = hub.history_bytes(size.0);
    }
    if let Some(size) = limits.outbox {
        hub = hub.outbox_bytes(size.0);
    }
    if let Some(size) = limits.outbox_budget {
        hub = hub.budget_bytes(size.0);
    }
    if let Some(patience) = limits.patience {
        hub = hub.patience(patience.0);
    }
    if let Some(delay) = limits.write_delay {
        hub = hub.write_delay(delay.0);
    }
    hub
}

fn listener(
    hub: &Hub,
    Settings {
        limits,
        trusted_proxies,
        proxy_protocol,
        compression,
        ..
    }: &Settings,
) -> ListenerBuilder {
    if *proxy_protocol && trusted_proxies.is_empty() {
        tracing::warn!("`proxy_protocol` has no effect until `trusted_proxies` names the proxy");
    }
    let proxies = trusted_proxies.iter().map(|network| network.0);
    let mut listener = Listener::builder(hub)
        .trusted_proxies(proxies)
        .proxy_protocol(*proxy_protocol)
        .compression(*compression);
    if let Some(count) = limits.connections {
        listener = listener.max_connections(count.0);
    }
    if let Some(count) = limits.connections_per_address {
        listener = listener.max_connections_per_address(count.0);
    }
    if let Some(timeout) = limits.header_timeout {
        listener = listener.header_timeout(timeout.0);
    }
    if let Some(interval) = limits.ping_interval {
        listener = listener.ping_interval(interval.0);
    }
    listener
}

fn raise_file_limit() {
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit @ ..FEW_FILES) => {
            tracing::warn!(
                limit,
                "each connection needs an open file; raise the hard limit for more"
            )
        }
        Ok(limit) => tracing::debug!(limit, "raised the limit on open files"),
        Err(error) => tracing::warn!(%error, "cannot raise the limit on open files"),
    }
}
