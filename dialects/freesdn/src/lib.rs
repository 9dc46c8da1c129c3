//! FreeSDN's WebSocket protocols for isogloss: the event socket, and the [agent channel](agent).
//!
//! A client connects to `/api/v1/ws` with a token, and subscribes to patterns of event names. An
//! event's topic is its name, and its tenant the organization. Mount a [`FreeSdn`] on a listener
//! to serve it.
//!
//! ```
//! use isogloss_core::jwt::Keyring;
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::{Event, Hub, Json};
//! use isogloss_freesdn::wire::{ClientMessage, ServerMessage};
//! use isogloss_freesdn::{FreeSdn, Token};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (hub, keys) = (Hub::new(), Keyring::new("a long random secret"));
//! let token = Token::new("acme", "alice").sign(&keys)?;
//! let server = TestServer::new(&hub, FreeSdn::builder().keys(keys).build());
//!
//! let mut client = server.connect(&format!("/api/v1/ws?token={token}")).await?;
//! client.send(ClientMessage::Subscribe(vec!["device.*".into()]).encode()).await;
//! let (_connected, _subscribed) = (client.text().await, client.text().await);
//!
//! let payload = Json::parse(r#"{"name":"switch","password":"hunter2"}"#)?;
//! hub.publish([Event::new("device.updated").with_tenant("acme").with_data(payload)]).await?;
//! let ServerMessage::Event { event, .. } = ServerMessage::decode(&client.text().await)? else {
//!     panic!("expected an event");
//! };
//! assert_eq!(event.payload.as_str(), r#"{"name":"switch"}"#);
//! # Ok(())
//! # }
//! ```

pub mod agent;
pub mod wire;

mod builder;
mod dialect;
mod encode;
mod origins;
mod permissions;
mod routes;
mod sanitize;
mod session;
mod sites;
mod stamp;
mod token;

pub use builder::FreeSdnBuilder;
pub use dialect::FreeSdn;
pub use sites::Sites;
pub use token::Token;
