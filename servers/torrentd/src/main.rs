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
mod disk;
mod engine;
mod library;
mod metainfo;
mod mosaic;
mod password;
mod plugin;
mod store;
mod synapse;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, ArgAction, value_parser};
use isogloss_kit::Program;

const DEFAULTS: &str = r#"
listen = "127.0.0.1:8412"
drain.spread = "1s"
[torrentd]
"#;

/// At each exit the engine warns that it cannot flush files, which no later start reads, and at each
/// load that samples do not match, which it is not given. What it says of trackers holds passkeys.
const DEFAULT_LOG: &str = "warn,isogloss=info,librqbit::bitv=error,librqbit::file_ops=error,librqbit_tracker_comms=off,reqwest=off";

const AFTER_HELP: &str = "\
The password is ISOGLOSS_PASSWORD, or else is made on the first start and kept in
<DATA_DIR>/password. Synapse asks for it, and so does Mosaic's user `admin`.

RUST_LOG sets how much is logged: error, warn, info or debug.";

fn main() -> ExitCode {
    let flag = |name, value, help| Arg::new(name).long(name).value_name(value).help(help);
    let directory = |name, help| flag(name, "DIR", help).value_parser(value_parser!(PathBuf));
    let peers =
        "Where other BitTorrent peers connect [default: port 16493, or 127.0.0.1:0 when offline]";
    let downloads = "Where torrents' files go; clients cannot name a path outside it [default: <DATA_DIR>/downloads]";
    let web_root = "Serve this directory at /, such as a build of Mosaic's web front end";
    let proxy =
        "Believe X-Forwarded-For and X-Forwarded-Proto from this address or block; may be repeated";
    let offline = Arg::new("offline")
        .long("offline")
        .action(ArgAction::SetTrue)
        .help(
            "Use no DHT, local discovery, UPnP or trackers, and no peers but those on this machine",
        );

    Program::new("isogloss-torrentd")
        .version(env!("CARGO_PKG_VERSION"))
        .about("A BitTorrent daemon for Synapse and Mosaic clients, on one port")
        .after_help(AFTER_HELP)
        .log_filter(DEFAULT_LOG)
        .defaults(DEFAULTS)
        .flag("torrentd.peer_listen", flag("peer-listen", "ADDR", peers))
        .flag(
            "torrentd.download_dir",
            directory("download-dir", downloads),
        )
        .flag("torrentd.offline", offline)
        .flag("torrentd.web_root", directory("web-root", web_root))
        .flag(
            "trusted_proxies",
            flag("trusted-proxy", "NETWORK", proxy).action(ArgAction::Append),
        )
        .with(plugin::TorrentdTable::default())
        .run()
}
