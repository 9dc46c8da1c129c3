//! The event socket's messages, and their JSON form. A client can use these as well as a server.
//!
//! ```
//! use isogloss_freesdn::wire::ClientMessage;
//!
//! let text = r#"{"type":"subscribe","subscriptions":["alert.*"]}"#;
//! let Ok(ClientMessage::Subscribe(patterns)) = ClientMessage::decode(text) else { panic!() };
//! assert_eq!(patterns, ["alert.*"]);
//! ```

mod client;
mod server;

pub use client::{ClientMessage, DecodeError};
pub use server::{PlatformEvent, ServerMessage};
