//! The dialect on the core's test driver. The gateway's tests cover it over sockets and restarts.

mod accounts;
mod frames;
mod handshake;
mod support;
mod ticker;
