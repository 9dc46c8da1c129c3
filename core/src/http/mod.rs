//! The HTTP side of a dialect: handshakes, event streams, and routes beside the socket.

mod body;
pub(crate) mod event_stream;
mod handshake;
mod request;
mod route;

pub use ::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
pub use body::{Body, BodyError};
pub use event_stream::ServerEvent;
pub use handshake::{Handshake, Refusal};
pub use request::{Client, RequestExt};
pub use route::Route;

/// A request to a route or a socket. [`RequestExt`] reads its credentials.
pub type Request = ::http::Request<Body>;

/// A route's answer.
pub type Response = ::http::Response<Body>;

/// A response with no body.
pub fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

/// A response of plain text.
pub fn text(status: StatusCode, text: impl Into<String>) -> Response {
    content(status, "text/plain; charset=utf-8", text.into())
}

/// A response of JSON; status 500 if `value` has no JSON form.
pub fn json(status: StatusCode, value: &(impl serde::Serialize + ?Sized)) -> Response {
    match serde_json::to_vec(value) {
        Ok(json) => content(status, "application/json", json),
        Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    }
}

/// A response of any content type, which browsers are told not to second-guess.
///
/// # Panics
///
/// If `content_type` is not a valid header value.
pub fn content(status: StatusCode, content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = empty(status).map(|_| body.into());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    let nosniff = HeaderValue::from_static("nosniff");
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, nosniff);
    response
}
