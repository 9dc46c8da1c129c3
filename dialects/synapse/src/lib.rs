//! The RPC of the Synapse BitTorrent daemon, as `sycli` and receptor speak it.
//!
//! The application writes torrents, files, peers and trackers to a table, [`Resources`], and the
//! dialect works out what each client needs to be told. What clients ask to be done goes to the
//! application's [`Backend`].
//!
//! ```
//! use isogloss_core::{Hub, testing::TestServer};
//! use isogloss_synapse::{Synapse, wire::Torrent};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let hub = Hub::new();
//! let synapse = Synapse::builder(&hub).password("hunter2").build().await?;
//! let resources = synapse.resources().clone();
//! let mut torrent = Torrent::new("A1");
//! resources.put([torrent.clone()]).await?;
//!
//! // To serve real sockets, mount `synapse` on isogloss-listener instead.
//! let mut client = TestServer::new(&hub, synapse).connect("/?password=hunter2").await?;
//! client.send(r#"{"type":"SUBSCRIBE","serial":0,"ids":["A1"]}"#).await;
//! assert!(client.text().await.contains("RPC_VERSION"));
//! assert!(client.text().await.contains(r#""priority":3"#));
//!
//! torrent.priority = 5;
//! resources.put([torrent]).await?;
//! assert!(client.text().await.contains(r#"[{"id":"A1","type":"torrent","priority":5}]"#));
//! # Ok(())
//! # }
//! ```

pub mod wire;

mod auth;
mod backend;
mod builder;
mod commands;
mod criteria;
mod dialect;
mod encode;
mod error;
mod events;
mod files;
mod offers;
mod pending;
mod routes;
mod session;
mod table;
mod token;
mod watch;

pub use backend::{AddOptions, Backend, Call};
pub use builder::SynapseBuilder;
pub use dialect::Synapse;
pub use error::{CommandError, InvalidResource, WriteError};
pub use files::Archive;
pub use table::Resources;
