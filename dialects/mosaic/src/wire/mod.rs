//! Mosaic's frames and their payloads. All of them work with `serde_json`, for clients too.
//!
//! Times are Unix seconds, 0 when unknown. Sizes are bytes, rates are bytes a second, and
//! progress runs from 0 to 1. To make a payload, start from its `default()` and set fields.
//!
//! ```
//! use isogloss_mosaic::wire::ServerMessage;
//!
//! let text = r#"{"type":"stats:tick","payload":{"total_torrents":3}}"#;
//! let Some(ServerMessage::Stats(stats)) = ServerMessage::decode(text)? else { panic!() };
//! assert_eq!(stats.total_torrents, 3);
//! assert!(ServerMessage::Stats(stats).encode().starts_with(r#"{"type":"stats:tick","#));
//! assert_eq!(ServerMessage::decode(r#"{"type":"newer:thing","payload":1}"#)?, None);
//! # Ok::<(), isogloss_core::JsonError>(())
//! ```

mod debug;
mod inspector;
mod overview;
mod server;

pub use inspector::{Detail, File, Focus, Peer, Priority, Tracker};
pub use overview::{Access, Stats, Tag, Torrent};
pub use server::{ServerMessage, UpdateInfo};

pub(crate) const TORRENTS: &str = "torrents:tick";
pub(crate) const STATS: &str = "stats:tick";
pub(crate) const INSPECTOR: &str = "inspector:tick";
pub(crate) const UPDATE: &str = "update:available";
pub(crate) const DESCRIBED: [&str; 4] = [TORRENTS, STATS, INSPECTOR, UPDATE];
