//! Makes several isogloss nodes act as one, through [NATS](https://nats.io).
//!
//! [`Nats`] is both a hub's [`Broker`](isogloss_core::broker::Broker) and its
//! [`Storage`](isogloss_core::storage::Storage). Events travel over core NATS, to the nodes that
//! have subscribers for them. Tables and history are JetStream streams, which every node follows.
//!
//! ```
//! use isogloss_core::{Event, Hub};
//! use isogloss_nats::Nats;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let settings = Nats::builder("nats://10.0.0.1:4222,nats://10.0.0.2:4222").prefix("shop");
//! settings.check()?;
//! # if false {
//! let nats = settings.connect().await?;
//! let hub = Hub::builder().broker(nats.clone()).storage(nats).build().await?;
//! // Mount dialects on `hub` as on a single node.
//! hub.publish([Event::new("orders")]).await?;
//! # }
//! # Ok(())
//! # }
//! ```
//!
//! A node that may have missed anything closes its clients with "try again", and is not
//! [ready](isogloss_core::Hub::readiness) until it has reconnected and caught up, which it does by
//! itself.
//!
//! # Features
//!
//! `record` provides `NatsRecordLog`, which replicates the record dialect's store.

mod builder;
mod cluster;
mod error;
mod events;
mod history;
mod link;
#[cfg(feature = "record")]
mod record;
mod socket;
mod stream;
mod subject;
mod table;
mod wire;

pub use builder::NatsBuilder;
pub use cluster::Nats;
pub use error::ConnectError;
#[cfg(feature = "record")]
pub use record::{Following, NatsRecordLog};
