//! Runs the examples as their readers would.

mod acme;
mod programs;
mod store;
