//! The dialect, through the core's test server.

mod origins;
mod publishing;
mod resuming;
mod subscribing;
mod support;
