//! The core, through the socket-free driver.

mod admission;
mod backpressure;
mod delay;
mod feeds;
mod history;
#[cfg(feature = "jwt")]
mod jwt;
mod model;
mod order;
mod presence;
mod refusals;
mod resume;
mod revocations;
mod support;
