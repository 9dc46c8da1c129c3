//! The dialect, through the socket-free driver.

mod api;
mod channels;
mod support;
mod webhooks;
