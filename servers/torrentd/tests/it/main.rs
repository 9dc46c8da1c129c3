//! The daemon, tested through its binary. Every one runs with `--offline`, on loopback.

mod commands;
mod conformance;
mod fixture;
mod mosaic;
mod options;
mod places;
mod released;
mod rpc;
mod support;
mod transfers;
