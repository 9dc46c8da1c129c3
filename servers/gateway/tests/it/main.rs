//! The gateway, tested through its binary and real sockets.

mod control;
mod mosaic;
mod record;
mod support;
