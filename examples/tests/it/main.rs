//! Runs the examples as their readers would.

mod programs;
mod store;
