//! Makes a whole gateway of any list of dialects.
//!
//! A [`Program`] has a config file, generated secrets, the control API, callbacks, metrics, the
//! console, a command line, reload and drain, and with the feature `nats` a cluster. A dialect
//! joins it as a [`Plugin`], which is the dialect's table in the config file.
//!
//! ```no_run
//! # use isogloss_core::{http::*, *};
//! # struct Chat;
//! # impl Chat { fn new(_: impl Authenticator) -> Self { Self } }
//! # #[async_trait]
//! # impl Dialect for Chat {
//! #     fn endpoint(&self) -> Endpoint { todo!() }
//! #     async fn accept(&self, _: &mut Handshake, _: &Peer) -> Result<Box<dyn Session>, Refusal> { todo!() }
//! # }
//! use isogloss_kit::{Keys, Manifest, Plugin, Program, SecretSource, Setup, Tokens};
//!
//! #[derive(Default, serde::Deserialize)]
//! #[serde(deny_unknown_fields)]
//! struct ChatTable {
//!     secret: Option<SecretSource>,
//! }
//!
//! #[async_trait]
//! impl Plugin for ChatTable {
//!     fn manifest(&self) -> Manifest {
//!         Manifest::new("chat").keys(Keys::new(&self.secret))
//!     }
//!
//!     async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError> {
//!         let tokens = Tokens::new(setup.keyring("chat")?);
//!         setup.mount(Chat::new(tokens));
//!         Ok(())
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     Program::new("acme").with(ChatTable::default()).run()
//! }
//! ```

pub mod control;
pub mod files;
pub mod text;

mod callback;
mod client;
mod cluster;
mod commands;
mod config;
mod error;
mod feed;
mod logging;
mod plugin;
mod program;
mod remote;
mod server;
mod webhook;

/// The parser of the command line, in whose terms a plug-in adds commands.
pub use clap;

pub use callback::{Callback, Reply};
pub use config::{Config, Count, Interval, Parsed, Period, SecretSource, Size, apply};
pub use error::Error;
pub use feed::RedisFeed;
pub use plugin::{Example, Grant, Keys, Manifest, Plugin, Tokens, Watch};
pub use program::Program;
pub use remote::{RemoteArgs, Socket};
pub use server::{Auth, Live, Setup, Swap};
pub use webhook::Webhook;
