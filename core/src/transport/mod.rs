//! What carries a dialect's connections. Only servers such as `isogloss-listener` need this.
//!
//! A transport makes a [`Mount`] for each dialect, and passes each well-formed handshake to
//! [`Mount::accept`]. It feeds the resulting [`Connection`] what the client sends and the passing
//! of time, and writes its [`Outgoing`] side to the socket.

mod connection;
mod desertion;
mod mount;

pub use connection::{Connection, Outgoing};
pub use desertion::{unless_deserted, while_wanted};
pub use mount::Mount;
pub(crate) use mount::WeakMount;

pub use crate::outbox::Flushed;
