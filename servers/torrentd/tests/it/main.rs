//! The daemon, tested through its binary. Every one runs with `--offline`, on loopback.

mod commands;
mod conformance;
mod fixture;
mod mosaic;
mod names;
mod options;
mod places;
mod planted;
mod priorities;
mod released;
mod restarts;
mod rpc;
mod support;
mod transfers;
