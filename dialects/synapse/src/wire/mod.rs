//! The protocol's messages and resources. Each message is one JSON text frame.
//!
//! ```
//! use isogloss_synapse::wire::{ClientMessage, Command, ServerMessage};
//!
//! let message = ClientMessage::decode(r#"{"type":"PAUSE_TORRENT","serial":7,"id":"A1"}"#)?;
//! assert_eq!(message, ClientMessage::new(7, Command::PauseTorrent { id: "A1".into() }));
//! assert_eq!(ClientMessage::decode(&message.encode())?, message);
//!
//! let greeting = ServerMessage::RpcVersion { major: 0, minor: 1 };
//! assert_eq!(ServerMessage::decode(&greeting.encode()?)?, greeting);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod criterion;
mod date;
mod debug;
mod new;
mod resource;
mod secret;
mod server;

pub use client::{ClientMessage, Command, DecodeError, ResourceUpdate};
pub use criterion::{Criterion, Operator};
pub use resource::{File, Kind, Peer, Resource, Server, Status, Strategy, Torrent, Tracker};
pub use server::{Entry, ErrorKind, ErrorMessage, Partial, ServerMessage};
