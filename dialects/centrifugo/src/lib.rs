//! Centrifugo's client protocol and server API for isogloss.
//!
//! A client connects to `/connection/websocket` with a [`Token`], and subscribes to channels as their
//! [`Namespace`] allows. Publications come from the API under `/api/`, from clients, and from the
//! hub's events. Mount a [`Centrifugo`] on a listener to serve it.
//!
//! ```
//! use isogloss_centrifugo::{Centrifugo, Token};
//! use isogloss_core::jwt::Keyring;
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::{Event, Hub, Json};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (hub, keys) = (Hub::new(), Keyring::new("a long random secret"));
//! let token = Token::new("ann").with_channels(["news"]).sign(&keys)?;
//! let server = TestServer::new(&hub, Centrifugo::builder().keys(keys).build());
//!
//! let mut client = server.connect("/connection/websocket").await?;
//! client.send(format!(r#"{{"id":1,"connect":{{"token":"{token}"}}}}"#)).await;
//! client.text().await; // The reply.
//!
//! hub.publish([Event::new("news").with_data(Json::parse("[1]")?)]).await?;
//! assert_eq!(client.text().await, r#"{"push":{"channel":"news","pub":{"data":[1]}}}"#);
//! # Ok(())
//! # }
//! ```

mod api;
mod backend;
mod builder;
mod codes;
mod dialect;
mod framing;
mod history;
mod namespace;
mod orders;
mod presence;
mod publication;
mod session;
mod token;
mod wire;

pub use backend::Backend;
pub use builder::CentrifugoBuilder;
pub use dialect::Centrifugo;
pub use namespace::{Namespace, Switch};
pub use token::Token;
