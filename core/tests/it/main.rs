//! The core, through the socket-free driver.

mod admission;
mod backpressure;
mod feeds;
mod model;
mod support;
