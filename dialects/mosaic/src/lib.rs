//! The push socket of the Mosaic torrent client, `/api/ws`, and the routes that go with it:
//! login, logout, passwords, API keys and the inspector's focus.
//!
//! Frames come from published events, whose topic is the frame's type and whose data is its
//! payload, or each second from a [`TickSource`].
//!
//! ```
//! use isogloss_core::testing::{TestServer, request};
//! use isogloss_core::{Event, Hub, Json};
//! use isogloss_mosaic::{Mosaic, User};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let hub = Hub::new();
//! let alice = User::new(1, "alice").with_api_key("alice's key");
//! let mosaic = Mosaic::builder(&hub).users([alice]).build().await?;
//!
//! // In production, mount it on an `isogloss_listener::Listener` instead.
//! let handshake = request("/api/ws", &[("authorization", "Bearer alice's key")]);
//! let mut client = TestServer::new(&hub, mosaic).connect_with(handshake).await?;
//!
//! hub.publish([Event::new("torrents:tick").with_data(Json::parse("[]")?)]).await?;
//! assert_eq!(client.text().await, r#"{"type":"torrents:tick","payload":[]}"#);
//! # Ok(())
//! # }
//! ```

pub mod wire;

mod accounts;
mod builder;
mod dialect;
mod encode;
mod error;
mod focus;
mod order;
mod routes;
mod session;
mod snapshots;
mod ticker;

pub use accounts::{PasswordHash, User};
pub use builder::MosaicBuilder;
pub use dialect::Mosaic;
pub use error::{ApiError, SetupError};
pub use focus::FocusObserver;
pub use ticker::TickSource;
