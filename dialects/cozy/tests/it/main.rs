//! The Cozy dialect, driven without sockets. The conformance suite tests it through them.

mod auth;
mod commands;
mod events;
mod grants;
mod hosts;
mod notify;
mod support;
