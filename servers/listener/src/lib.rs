//! Serves any number of isogloss dialects on one port.
//!
//! A [`Listener`] routes handshakes by path and subprotocol, serves the dialects' HTTP routes and
//! your own, and drives every WebSocket and event stream, on all of the runtime's threads. It
//! accepts sockets itself, with or without [`Tls`] and HTTP/2, or is mounted in another server as a
//! `tower::Service`.
//!
//! ```
//! use isogloss_core::Hub;
//! use isogloss_core::http::{self, Route, StatusCode};
//! use isogloss_listener::Listener;
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let hub = Hub::new();
//! let listener = Listener::builder(&hub)
//!     // .mount(a_dialect)
//!     .route(Route::new("/hello", |_| async { http::text(StatusCode::OK, "hello") }))
//!     .build()?;
//! let socket = isogloss_listener::bind("127.0.0.1:0".parse()?)?;
//! let serving = tokio::spawn(listener.serve(socket));
//!
//! listener.shutdown(std::time::Duration::from_secs(5)).await;
//! serving.await?;
//! # Ok(())
//! # }
//! ```

mod accept;
mod accepted;
mod builder;
mod census;
mod connection;
mod extensions;
mod http1;
mod http2;
mod leftover;
mod listener;
mod pipe;
mod proxy;
mod proxy_protocol;
mod router;
mod stream;
mod tls;
mod upgrade;

pub use accept::{bind, bind_beside};
pub use builder::ListenerBuilder;
pub use listener::Listener;
pub use proxy::{Network, NetworkError};
pub use router::MountError;
pub use tls::{Tls, TlsError};
