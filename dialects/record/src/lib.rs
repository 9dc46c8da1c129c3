//! The binary record protocol, revision `mosaic2024`: a relay for signed records, and the codec
//! that its clients need.
//!
//! Clients submit [`Record`]s, and ask for them by ID, by address or by [`Filter`]. A [`Relay`]
//! validates each one, commits it to a [`RecordStore`](store::RecordStore), and only then
//! acknowledges it and passes it to subscribers.
//!
//! ```
//! use isogloss_core::{Hub, testing::TestServer};
//! use isogloss_record::wire::{ClientMessage, ServerMessage, SubmissionCode};
//! use isogloss_record::{Kind, Record, Relay, SecretKey, store::DiskStore};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! let hub = Hub::new();
//! let relay = Relay::builder(&hub, DiskStore::open(&dir)?).build();
//! // To serve real sockets, mount `relay` on isogloss-listener instead.
//! let mut client = TestServer::new(&hub, relay).connect("/record").await?;
//!
//! let record = Record::builder(Kind::CHAT).payload("hello").sign(&SecretKey::generate()?)?;
//! client.send(ClientMessage::Submission { record: record.as_bytes() }.encode()?).await;
//!
//! let reply = client.recv().await.expect("the connection is open");
//! let (code, id_prefix) = (SubmissionCode::OK, record.id().prefix());
//! assert_eq!(
//!     ServerMessage::decode(reply.as_bytes())?,
//!     ServerMessage::SubmissionResult { code, id_prefix },
//! );
//! # Ok(())
//! # }
//! ```
//!
//! # Features
//!
//! `disk` (on by default) provides `store::DiskStore`, which builds LMDB with the C compiler.
//! Turn it off in a client, or to bring your own store.

pub mod backup;
pub mod store;
pub mod wire;

mod builder;
mod commit;
mod cursor;
mod dialect;
mod encode;
mod error;
mod filter;
mod intake;
mod key;
mod ledger;
mod live;
mod log;
mod policy;
mod queries;
mod record;
mod schedule;
mod session;

pub use self::builder::RelayBuilder;
pub use self::dialect::Relay;
pub use self::error::{InvalidFilter, InvalidRecord, ParseError, StoreError};
pub use self::filter::{Filter, FilterBuilder};
pub use self::key::{PublicKey, SecretKey};
pub use self::log::{LogEntry, RecordLog};
pub use self::policy::{RecordPolicy, Rejection};
pub use self::record::{
    Flags, Kind, MAX_RECORD_LEN, Record, RecordBuilder, Reference, Tag, Timestamp,
};
