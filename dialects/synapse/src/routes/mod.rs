//! Uploads and downloads.

mod download;
mod range;
mod upload;

use std::sync::Arc;

use isogloss_core::http::{
    self, HeaderValue, Method, Request, Response, Route, StatusCode, header,
};
use isogloss_core::{Cause, Denial};

use crate::CommandError;
use crate::dialect::{NAME, Shared};

const ALLOWED_HEADERS: &str = "Access-Control-Allow-Headers, Origin, Accept, X-Requested-With, \
    Content-Type, Access-Control-Request-Method, Access-Control-Request-Headers, Authorization, Range";

pub(crate) fn all(shared: &Arc<Shared>) -> Vec<Route> {
    let route = |path: String| Route::with_state(path, Arc::clone(shared), answer);
    let base = shared.path.trim_end_matches('/');
    let downloads = |path| route(path).only([Method::GET, Method::HEAD, Method::OPTIONS]);
    vec![
        route(shared.path.clone()).only([Method::POST, Method::OPTIONS]),
        downloads(format!("{base}/dl/*")),
        // receptor doubles the slash when its server's URL ends in one.
        downloads(format!("{base}//dl/*")),
    ]
}

async fn answer(shared: Arc<Shared>, request: Request) -> Response {
    let mut response = match *request.method() {
        Method::OPTIONS => http::empty(StatusCode::OK),
        Method::POST => upload::answer(shared, request).await,
        _ => download::answer(shared, &request).await,
    };
    // Tokens alone authorise these requests, never a cookie, so any origin may make them.
    for (name, value) in [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, "OPTIONS, POST, GET"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED_HEADERS),
        (
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            "Content-Range, Content-Disposition",
        ),
        (header::ACCEPT_RANGES, "bytes"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

fn failure(error: &CommandError) -> Response {
    http::text(error.status(), error.to_string())
}

/// Turns a transfer away for its token: 401 without one, and 403 with a wrong one.
fn refuse(shared: &Shared, request: &Request, cause: Cause, text: &'static str) -> Response {
    (shared.hub).count_refusal(NAME, request, Denial::new(cause, text));
    match cause {
        Cause::Missing => http::text(StatusCode::UNAUTHORIZED, text),
        _ => http::text(StatusCode::FORBIDDEN, text),
    }
}
