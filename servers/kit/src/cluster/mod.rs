//! Several nodes as one.

#[cfg(feature = "nats")]
mod nats;
#[cfg(feature = "nats")]
pub(crate) use nats::*;

#[cfg(not(feature = "nats"))]
mod absent;
#[cfg(not(feature = "nats"))]
pub(crate) use absent::*;
