//! The FreeSDN dialects, driven without sockets. The conformance suite tests them through sockets.

mod agents;
mod cluster;
mod events;
mod sessions;
mod support;
