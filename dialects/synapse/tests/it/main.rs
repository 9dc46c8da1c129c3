//! The Synapse dialect, as its clients and an application see it.

mod clients;
mod commands;
mod connection;
mod criteria;
mod daemon;
mod downloads;
mod model;
mod storage;
mod support;
mod table;
mod uploads;
mod user_data;
