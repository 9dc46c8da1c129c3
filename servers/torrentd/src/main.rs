//! A BitTorrent daemon that speaks the Synapse RPC and Mosaic's socket on one port.
//!
//! ```text
//! ISOGLOSS_PASSWORD=... isogloss-torrentd --download-dir ~/Downloads
//! sycli -s ws://127.0.0.1:8412 -p ... add debian.torrent
//! ```
//!
//! The [`library`] holds the torrents and drives the [`engine`]; [`synapse`] and [`mosaic`] are two
//! views of it.

mod directories;
mod engine;
mod files;
mod library;
mod metainfo;
mod mosaic;
mod password;
mod store;
mod synapse;

use std::io::{IsTerminal, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use isogloss_core::Hub;
use isogloss_listener::{Listener, Network};
use isogloss_mosaic::{Mosaic, User};
use isogloss_storage::DiskStorage;
use isogloss_synapse::Synapse;
use tokio::sync::Mutex;
use tracing_subscriber::EnvFilter;

use directories::Directories;
use engine::Engine;
use library::Library;
use store::Store;

/// At each exit the engine warns that it cannot flush files, which no later start reads.
const DEFAULT_LOG: &str = "warn,isogloss=info,librqbit::bitv=error";

const AFTER_HELP: &str = "\
The password is ISOGLOSS_PASSWORD, or else is made on the first start and kept in
<DATA_DIR>/password. Synapse asks for it, and so does Mosaic's user `admin`.

RUST_LOG sets how much is logged: error, warn, info or debug.";

/// A BitTorrent daemon for Synapse and Mosaic clients, on one port
#[derive(Debug, Parser)]
#[command(version, after_help = AFTER_HELP)]
struct Args {
    /// Where clients connect; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8412")]
    listen: SocketAddr,

    /// Where other BitTorrent peers connect [default: port 16493, or 127.0.0.1:0 when offline]
    #[arg(long, value_name = "ADDR")]
    peer_listen: Option<SocketAddr>,

    /// Where the list of torrents and the password are kept; not inside the download directory
    #[arg(long, value_name = "DIR", default_value = "isogloss-torrentd-data")]
    data_dir: PathBuf,

    /// Where torrents' files go; clients cannot name a path outside it [default: <DATA_DIR>/downloads]
    #[arg(long, value_name = "DIR")]
    download_dir: Option<PathBuf>,

    /// Use no DHT, local discovery, UPnP or trackers, and no peers but those on this machine
    #[arg(long)]
    offline: bool,

    /// Serve this directory at /, such as a build of Mosaic's web front end
    #[arg(long, value_name = "DIR")]
    web_root: Option<PathBuf>,

    /// Believe X-Forwarded-For and X-Forwarded-Proto from this address or block; may be repeated
    #[arg(long, value_name = "NETWORK")]
    trusted_proxy: Vec<Network>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let args = Args::parse();
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| DEFAULT_LOG.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .log_internal_errors(false)
        .init();
    match serve(args).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn serve(args: Args) -> Result<()> {
    let stop = stop_signal()?;
    let hub = Hub::builder()
        .storage(DiskStorage::open(&args.data_dir)?)
        .build()
        .await?;
    let Directories {
        downloads: download_dir,
        engine: engine_dir,
    } = Directories::prepare(
        &args.data_dir,
        args.download_dir.as_deref(),
        args.web_root.as_deref(),
    )?;
    let (store, mut saved) = Store::open(&hub).await?;
    let socket = isogloss_listener::bind(args.listen)
        .with_context(|| format!("cannot listen on {}", args.listen))?;
    let address = socket.local_addr()?;
    let password = password::find(&args.data_dir)?;
    let admin = User::new(1, "admin")
        .with_admin(true)
        .with_password(password::hash(&password, &mut saved.daemon));

    let engine = Engine::start(args.peer_address(), args.offline, engine_dir).await?;
    let peer_address = engine.peer_address();
    let library = Arc::new(Mutex::new(
        Library::open(engine, store, saved, download_dir.clone()).await?,
    ));

    let backend = synapse::Daemon::new(library.clone());
    let synapse = Synapse::builder(&hub)
        .password(password)
        .backend(backend.clone());
    let synapse = synapse
        .resources_in_memory()
        .download_dir(&download_dir)
        .spool_dir(&args.data_dir)
        .build()
        .await?;
    backend.publish(synapse.resources()).await;
    let watching = tokio::spawn(backend.watch(synapse.resources().clone()));
    let source = mosaic::Source(library.clone());
    let mosaic = Mosaic::builder(&hub)
        .users([admin])
        .tick_source(source.clone())
        .build()
        .await?;
    let routes = mosaic::routes(mosaic.clone(), source, address, args.web_root.as_deref());
    let listener = Listener::builder(&hub)
        .trusted_proxies(args.trusted_proxy)
        .mount(synapse)
        .mount(mosaic);
    let listener = routes
        .into_iter()
        .fold(listener, |listener, route| listener.route(route))
        .build()?;
    tokio::spawn(listener.serve(socket));

    let welcome = format!(
        "isogloss-torrentd listening on http://{address}\n\n  synapse    ws://{address}/\n  mosaic     ws://{address}/api/ws\n  \
         peers      {peer_address}\n  downloads  {}\n  password   {}\n",
        download_dir.display(),
        password::whereabouts(&args.data_dir),
    );
    // A daemon whose output no one reads still serves.
    drop(writeln!(std::io::stdout(), "{welcome}"));

    stop.await;
    listener.shutdown(Duration::from_secs(1)).await;
    let mut library = library.lock().await;
    watching.abort();
    library.stop().await
}

impl Args {
    fn peer_address(&self) -> SocketAddr {
        self.peer_listen.unwrap_or(match self.offline {
            true => (Ipv4Addr::LOCALHOST, 0).into(),
            false => (Ipv6Addr::UNSPECIFIED, 16493).into(),
        })
    }
}

#[cfg(unix)]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
