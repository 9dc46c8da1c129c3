//! Cozy's messages, and their JSON form. A client can use these as well as a server.
//!
//! ```
//! use isogloss_cozy::wire::{ClientMessage, Selector};
//!
//! let text = br#"{"method":"subscribe","payload":{"type":"io.cozy.files","id":"a"}}"#;
//! let Ok(ClientMessage::Subscribe(selector)) = ClientMessage::decode(text) else { panic!() };
//! assert_eq!(selector, Selector::new("io.cozy.files").with_id("a"));
//! ```

mod client;
mod server;

pub use client::{ClientMessage, Selector};
pub use server::{Change, Problem, ServerMessage};

/// The WebSocket subprotocol.
pub const SUBPROTOCOL: &str = "io.cozy.websocket";
