//! A Mercure hub for isogloss.
//!
//! A client opens an `EventSource` on `/.well-known/mercure`, with a `topic` parameter for each
//! selector. Updates come from a `POST` to the same path, and from the hub's events. They are
//! kept, so a client that reconnects gets what it missed. Mount a [`Mercure`] on a listener to serve it.
//!
//! ```
//! use isogloss_core::jwt::Keyring;
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::{Event, Hub, Json};
//! use isogloss_mercure::{Mercure, Token};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (hub, keys) = (Hub::new(), Keyring::new("a long random secret"));
//! let token = Token::new().with_subscribe(["/books/{id}"]).sign(&keys)?;
//! let server = TestServer::new(&hub, Mercure::builder().keys(keys).build());
//!
//! hub.publish([Event::new("/books/1").with_data(Json::parse(r#""sold""#)?)]).await?;
//!
//! let query = format!("topic=*&lastEventID=earliest&authorization={token}");
//! let mut client = server.connect(&format!("/.well-known/mercure?{query}")).await?;
//! client.text().await; // The stream's opening.
//! assert!(client.text().await.ends_with("\ndata: sold\n\n"));
//! # Ok(())
//! # }
//! ```

mod access;
mod builder;
mod dialect;
mod encode;
mod origins;
mod routes;
mod selector;
mod session;
mod template;
mod token;
mod wire;

pub use builder::MercureBuilder;
pub use dialect::Mercure;
pub use origins::{Origin, OriginError};
pub use token::Token;
