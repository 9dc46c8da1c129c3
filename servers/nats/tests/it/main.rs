//! Hubs joined by a real `nats-server`, which must be on the `PATH`.

mod access;
mod events;
mod faults;
mod proxy;
#[cfg(feature = "record")]
mod records;
mod routes;
mod server;
mod support;
mod tables;
