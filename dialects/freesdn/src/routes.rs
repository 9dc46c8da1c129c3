//! `GET /api/v1/ws/stats`.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use isogloss_core::http::{
    self, HeaderValue, Method, Request, RequestExt, Response, Route, StatusCode, header,
};
use isogloss_core::{AuthError, Cause, CredentialKind, Denial, Hub};
use serde_json::json;

use crate::dialect::{COOKIE, NAME, Shared, credential};
use crate::stamp::Uuid;

pub(crate) fn all(shared: &Arc<Shared>, hub: &Hub) -> Vec<Route> {
    let state = (Arc::clone(shared), hub.clone());
    vec![Route::with_state("/api/v1/ws/stats", state, stats).only([Method::GET])]
}

async fn stats((shared, hub): (Arc<Shared>, Hub), request: Request) -> Response {
    let token = request.bearer().or_else(|| request.header("x-api-key"));
    let credential = credential(&request, CredentialKind::Token, token)
        .or_else(|| credential(&request, CredentialKind::Cookie, request.cookie(COOKIE)));
    let checked = match &credential {
        Some(credential) => hub.examine(&*shared.authenticator, credential).await,
        None => Err(Denial::new(
            Cause::Missing,
            "the request has no token or cookie",
        )),
    };
    match checked.map_err(|denial| hub.count_refusal(NAME, &request, denial)) {
        Ok(_) => {
            let count = shared.active_connections.load(Ordering::Relaxed);
            http::json(StatusCode::OK, &json!({"active_connections": count}))
        }
        Err(AuthError::Unavailable) => error(StatusCode::SERVICE_UNAVAILABLE, "Try again"),
        Err(_) => {
            let mut response = error(StatusCode::UNAUTHORIZED, "Could not validate credentials");
            let challenge = HeaderValue::from_static("Bearer");
            (response.headers_mut()).insert(header::WWW_AUTHENTICATE, challenge);
            response
        }
    }
}

fn error(status: StatusCode, message: &str) -> Response {
    let error = json!({"code": status.as_u16(), "message": message, "request_id": Uuid::new()});
    http::json(status, &json!({"error": error}))
}
