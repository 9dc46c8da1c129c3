//! The dialect, through the socket-free driver.

mod access;
mod api;
mod connections;
mod recovery;
mod support;
