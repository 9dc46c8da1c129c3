//! The gateway, tested through its binary and real sockets.

mod callback;
mod clients;
mod cluster;
mod config;
mod conformance;
mod console;
mod control;
mod cozy;
mod freesdn;
mod lifecycle;
mod mercure;
mod mosaic;
mod outages;
mod proxy;
mod publish;
mod record;
mod reference;
mod released;
mod reload;
mod streams;
mod stub;
mod support;
mod synapse;
