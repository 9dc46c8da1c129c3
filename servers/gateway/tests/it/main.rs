//! The gateway, tested through its binary and real sockets.

mod clients;
mod conformance;
mod control;
mod cozy;
mod freesdn;
mod mosaic;
mod record;
mod stub;
mod support;
mod synapse;
