//! The listener, through real sockets and raw bytes.

mod delivery;
mod frames;
mod handshake;
mod lifecycle;
mod support;
mod tls;
