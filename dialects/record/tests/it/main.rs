//! Tests of the record dialect.

mod backup;
mod codec;
mod limits;
mod log;
mod protocol;
mod search;
mod streaming;
mod support;
mod vectors;
