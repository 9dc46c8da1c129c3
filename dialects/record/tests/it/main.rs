//! Tests of the record dialect.

mod codec;
mod support;
mod vectors;
