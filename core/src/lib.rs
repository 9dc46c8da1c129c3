//! The engine of isogloss: publish an event once, and every client that may see it gets it in
//! the form that its protocol expects.
//!
//! A [`Hub`] takes [`Event`]s. A [`Dialect`] speaks one protocol: it accepts connections, gives
//! each a [`Session`], and encodes events. A session talks to its client through a [`Peer`] and
//! subscribes through a [`Feed`]. Nothing here opens a socket: `isogloss-listener` does that in
//! production, and [`testing`] stands in for it in tests.
//!
//! ```
//! use isogloss_core::http::{Handshake, Refusal};
//! use isogloss_core::testing::TestServer;
//! use isogloss_core::*;
//!
//! /// A client sends a topic's name, and then gets the data of that topic's events.
//! struct Plain;
//! struct Topics(Feed);
//!
//! #[async_trait]
//! impl Dialect for Plain {
//!     fn endpoint(&self) -> Endpoint {
//!         Endpoint::new("plain").path("/plain")
//!     }
//!
//!     async fn accept(&self, _: &mut Handshake, peer: &Peer) -> Result<Box<dyn Session>, Refusal> {
//!         let admitted = peer.admit(Principal::anonymous(DEFAULT_TENANT))?;
//!         Ok(Box::new(Topics(admitted.feed())))
//!     }
//!
//!     fn encode(&self, event: &Event, frame: &mut Encoder<'_>) -> Result<(), Skip> {
//!         frame.push_str(event.data().ok_or(Skip::new("no data"))?.as_str());
//!         Ok(())
//!     }
//! }
//!
//! #[async_trait]
//! impl Session for Topics {
//!     async fn message(&mut self, peer: &Peer, message: Message) {
//!         let topic = message.as_text().unwrap_or_default();
//!         if let Err(error) = self.0.subscribe(Key::topic(topic)).await {
//!             peer.send(error.to_string());
//!         }
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let hub = Hub::new();
//! let mut client = TestServer::new(&hub, Plain).connect("/plain").await?;
//! client.send("news").await;
//! hub.publish([Event::new("news").with_data(Json::parse("[1,2]")?)]).await?;
//! assert_eq!(client.text().await, "[1,2]");
//! # Ok(())
//! # }
//! ```

pub mod broker;
pub mod history;
pub mod http;
#[cfg(feature = "jwt")]
pub mod jwt;
pub mod presence;
pub mod stats;
pub mod storage;
pub mod testing;
pub mod transport;

mod auth;
mod close;
mod connection_id;
mod deflate;
mod dialect;
mod encoder;
mod endpoint;
mod error;
mod event;
mod fanout;
mod feed;
mod frame;
mod hub;
mod json;
mod key;
mod keys;
mod message;
mod moment;
mod once;
mod outbox;
mod peer;
mod roster;
mod throttle;

/// The attribute that implementations of this crate's async traits need.
pub use async_trait::async_trait;
/// The cheaply cloned buffer that carries binary data.
pub use bytes::Bytes;

pub use auth::{
    AuthError, Authenticator, Authorizer, Cause, Credential, CredentialKind, Denial, Principal,
    Revocation, Secret,
};
pub use close::{CloseFrame, CloseReason};
pub use connection_id::{ConnectionId, InvalidConnectionId};
pub use dialect::{Dialect, Session};
pub use encoder::{Encoder, Policy, Skip};
pub use endpoint::{Endpoint, Limits};
pub use error::{BoxError, PublishError, SubscribeError, Unavailable};
pub use event::{DEFAULT_TENANT, Event, Op};
pub use feed::{Candidate, Feed, Filter};
pub use hub::{Hub, HubBuilder};
pub use json::{Json, JsonError};
pub use key::Key;
pub use message::Message;
pub use moment::Moment;
pub use peer::{Admitted, Peer};
pub use throttle::Throttle;
