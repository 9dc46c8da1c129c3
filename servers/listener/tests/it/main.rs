//! The listener, through real sockets and raw bytes.

mod compression;
mod delivery;
mod desertion;
mod event_streams;
mod frames;
mod handshake;
mod lifecycle;
mod proxy_protocol;
mod requests;
mod support;
mod tls;
mod unreadable;
