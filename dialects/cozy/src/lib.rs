//! Cozy's realtime protocol, `io.cozy.websocket`, for isogloss.
//!
//! A client connects to `/realtime/`, sends a token, and subscribes to doctypes or to single
//! documents. An event's topic is the doctype, and its tenant is the `Host` that the client asked
//! for. Mount a [`Cozy`] on a listener to serve it.
//!
//! ```
//! use isogloss_core::jwt::Keyring;
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::{Event, Hub, Op};
//! use isogloss_cozy::wire::{ClientMessage, Selector};
//! use isogloss_cozy::{Cozy, Token};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (hub, keys) = (Hub::new(), Keyring::new("a long random secret"));
//! let token = Token::new("localhost", "io.cozy.files:GET")?.sign(&keys)?;
//! let server = TestServer::new(&hub, Cozy::builder().keys(keys).build());
//!
//! let mut client = server.connect("/realtime/").await?;
//! client.send(ClientMessage::Auth(token.into()).encode()).await;
//! client.send(ClientMessage::Subscribe(Selector::new("io.cozy.files")).encode()).await;
//!
//! let event = Event::new("io.cozy.files").with_id("a").with_op(Op::Delete);
//! hub.publish([event.with_tenant("localhost")]).await?;
//! assert_eq!(
//!     client.text().await,
//!     r#"{"event":"DELETED","payload":{"type":"io.cozy.files","id":"a","doc":{"_id":"a"}}}"#,
//! );
//! # Ok(())
//! # }
//! ```

pub mod wire;

mod builder;
mod cookies;
mod dialect;
mod encode;
mod error;
mod hosts;
mod routes;
mod scope;
mod session;
mod token;

pub use builder::CozyBuilder;
pub use dialect::Cozy;
pub use error::ScopeError;
pub use hosts::canonical_host;
pub use token::Token;
