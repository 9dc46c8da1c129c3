//! Which web pages may open a socket.

use isogloss_core::http::{self, Refusal, Request, RequestExt, StatusCode, header};
use isogloss_core::{Cause, Denial, Peer};

/// The foreign origins that are allowed, normalised.
#[derive(Debug, Clone)]
pub(crate) struct Origins(Vec<String>);

impl Origins {
    pub(crate) fn new(origins: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let origins = origins.into_iter();
        Self(origins.map(|origin| normalise(origin.as_ref())).collect())
    }

    /// Only browsers must send an `Origin`, so a request without one passes.
    pub(crate) fn check(&self, request: &Request, peer: &Peer) -> Result<(), Refusal> {
        let is_allowed = |origin: &str| {
            request.is_own_origin(origin)
                || origin.contains("://") && self.0.contains(&normalise(origin))
        };
        let mut origins = request.headers().get_all(header::ORIGIN).iter();
        let Some(foreign) = origins.find(|origin| !origin.to_str().is_ok_and(is_allowed)) else {
            return Ok(());
        };
        let origin = String::from_utf8_lossy(foreign.as_bytes());
        let detail = format!("the origin `{origin:.100}` is neither this host nor a listed one");
        peer.count_refusal(Denial::new(Cause::Origin, detail));
        Err(forbidden())
    }
}

/// FreeSDN's own default: where its front end's development servers run.
impl Default for Origins {
    fn default() -> Self {
        Self::new(["http://localhost:3000", "http://localhost:5173"])
    }
}

pub(crate) fn forbidden() -> Refusal {
    http::empty(StatusCode::FORBIDDEN).into()
}

fn normalise(origin: &str) -> String {
    let origin = origin.trim_end_matches('/').to_ascii_lowercase();
    let is_secure = origin.starts_with("https://");
    let bare = origin.strip_suffix(if is_secure { ":443" } else { ":80" });
    bare.unwrap_or(&origin).to_owned()
}
