//! The core, through the socket-free driver.

mod admission;
mod backpressure;
mod feeds;
#[cfg(feature = "jwt")]
mod jwt;
mod model;
mod refusals;
mod revocations;
mod support;
