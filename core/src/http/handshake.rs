//! The request that opens a connection, as a dialect sees it.

use std::fmt;

use super::{HeaderMap, Request, Response, StatusCode};
use crate::{AuthError, SubscribeError};

/// A client's request for a WebSocket or an event stream, and the headers that the answer will carry.
///
/// Copy what a session keeps from it: a cloned header value holds on to the whole read buffer.
pub struct Handshake {
    pub(crate) request: Request,
    pub(crate) subprotocol: Option<String>,
    pub(crate) response_headers: HeaderMap,
}

/// The HTTP response that turns a handshake down.
#[derive(thiserror::Error)]
#[error("the handshake was refused with {}", .0.status())]
pub struct Refusal(Box<Response>);

impl Handshake {
    /// The request.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// The subprotocol that will be selected, of those that the endpoint names.
    pub fn subprotocol(&self) -> Option<&str> {
        self.subprotocol.as_deref()
    }

    /// Headers to add to the response that opens the connection.
    pub fn response_headers(&mut self) -> &mut HeaderMap {
        &mut self.response_headers
    }
}

/// Leaves out the query and the headers, which carry credentials.
impl fmt::Debug for Handshake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handshake")
            .field("path", &self.request.uri().path())
            .field("subprotocol", &self.subprotocol)
            .finish_non_exhaustive()
    }
}

impl Refusal {
    /// A refusal in plain text.
    pub fn new(status: StatusCode, text: impl Into<String>) -> Self {
        super::text(status, text).into()
    }

    /// The response's status.
    pub fn status(&self) -> StatusCode {
        self.0.status()
    }

    /// The response.
    pub fn into_response(self) -> Response {
        *self.0
    }
}

/// Leaves out the headers, which may set a cookie.
impl fmt::Debug for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Refusal").field(&self.status()).finish()
    }
}

impl From<Response> for Refusal {
    fn from(response: Response) -> Self {
        Self(Box::new(response))
    }
}

/// 503 for what may pass by itself, and 401 for the rest.
impl From<AuthError> for Refusal {
    fn from(error: AuthError) -> Self {
        let status = match error {
            AuthError::Unavailable | AuthError::TooManyConnections => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => StatusCode::UNAUTHORIZED,
        };
        Self::new(status, error.to_string())
    }
}

/// 503 for what may pass by itself, and 400 for the rest.
impl From<SubscribeError> for Refusal {
    fn from(error: SubscribeError) -> Self {
        match error {
            SubscribeError::Unavailable(_) => AuthError::Unavailable.into(),
            _ => Self::new(StatusCode::BAD_REQUEST, error.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::request;

    #[test]
    fn debug_shows_no_credential() {
        let request = request("/ws?token=hunter2", &[("cookie", "login=hunter2")]);
        let mut response = crate::http::empty(StatusCode::FORBIDDEN);
        *response.headers_mut() = request.headers().clone();
        let handshake = Handshake {
            response_headers: request.headers().clone(),
            subprotocol: None,
            request,
        };
        let shown = format!("{handshake:?} {:?}", Refusal::from(response));
        assert!(shown.contains("/ws") && shown.contains("403"), "{shown}");
        assert!(!shown.contains("hunter2"), "{shown}");
    }
}
