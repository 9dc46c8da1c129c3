//! The protocol's messages and resources. Each is one JSON text frame, so `serde_json` is the codec.
//!
//! ```
//! use isogloss_synapse::wire::{ClientMessage, Command};
//!
//! let message = ClientMessage::decode(r#"{"type":"PAUSE_TORRENT","serial":7,"id":"A1"}"#)?;
//! assert_eq!(message, ClientMessage::new(7, Command::PauseTorrent { id: "A1".into() }));
//! # Ok::<(), isogloss_synapse::wire::DecodeError>(())
//! ```

mod client;
mod criterion;
mod date;
mod new;
mod resource;
mod server;

pub use client::{ClientMessage, Command, DecodeError, ResourceUpdate};
pub use criterion::{Criterion, Operator};
pub use resource::{File, Kind, Peer, Resource, Server, Status, Strategy, Torrent, Tracker};
pub use server::{Entry, ErrorKind, ErrorMessage, Partial, ServerMessage};
