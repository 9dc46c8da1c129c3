//! Hubs joined by a real `nats-server`, which must be on the `PATH`.

mod access;
mod events;
mod faults;
mod history;
mod limits;
mod partitions;
mod proxy;
mod readiness;
#[cfg(feature = "record")]
mod records;
mod replicas;
mod routes;
mod server;
mod support;
mod tables;
