//! The dialect, through the core's test server.

mod origins;
mod publishing;
mod resuming;
mod selectors;
mod subscribing;
mod support;
