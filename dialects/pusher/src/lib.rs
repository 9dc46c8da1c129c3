//! Pusher Channels for isogloss.
//!
//! Each [`App`] has a socket at `/app/KEY`, and an HTTP API under `/apps/ID/`. Its channels get what
//! is sent through that API, and the hub's events of its tenant. Mount a [`Pusher`] on a listener to
//! serve them.
//!
//! ```
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::{Event, Hub, Json};
//! use isogloss_pusher::{App, Pusher};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (hub, app) = (Hub::new(), App::new("1", "key", "a long random secret"));
//! let server = TestServer::new(&hub, Pusher::builder().app(app).build());
//!
//! let mut client = server.connect("/app/key").await?;
//! client.send(r#"{"event":"pusher:subscribe","data":{"channel":"news"}}"#).await;
//! client.pending().await; // The greeting, and the acknowledgement.
//!
//! let meta = Json::parse(r#"{"event":"hi","public":true}"#)?;
//! hub.publish([Event::new("news").with_data(Json::parse("[1]")?).with_meta(meta)]).await?;
//! assert_eq!(client.text().await, r#"{"event":"hi","channel":"news","data":"[1]"}"#);
//! # Ok(())
//! # }
//! ```

mod app;
mod builder;
mod channel;
mod counts;
mod departures;
mod dialect;
mod encode;
mod routes;
mod session;
mod signer;
mod subscribe;
mod wire;

pub use app::App;
pub use builder::PusherBuilder;
pub use dialect::Pusher;
pub use signer::Signer;
