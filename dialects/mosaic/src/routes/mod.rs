//! The HTTP routes around the socket.

mod account;
pub(crate) mod guard;
mod inspector;

use std::sync::Arc;

use isogloss_core::http::{
    self, BodyError, HeaderValue, Method, Request, Response, Route, StatusCode, header,
};
use serde::de::DeserializeOwned;
use serde_json::json;

pub(crate) use account::Throttles;

use crate::ApiError;
use crate::dialect::{SOCKET_PATH, Shared};

const MAX_BODY_BYTES: usize = 1 << 20;

type Answer = Result<Response, ApiError>;

pub(crate) fn all(shared: &Arc<Shared>) -> Vec<Route> {
    let posts = [
        route(shared, "/api/login", account::login),
        route(shared, "/api/logout", account::logout),
        route(shared, "/api/me/password", account::change_password),
        route(shared, "/api/me/api_key/rotate", account::rotate_own_key),
        route(
            shared,
            "/api/settings/web/api_key/rotate",
            account::rotate_first_key,
        ),
        route(shared, "/api/inspector/focus", inspector::focus),
        route(shared, "/api/inspector/clear", inspector::clear),
    ];
    let gets = [
        route(shared, "/api/me", account::me),
        route(shared, SOCKET_PATH, no_upgrade),
    ];
    let posts = posts.into_iter().map(|route| route.only([Method::POST]));
    posts
        .chain(gets.map(|route| route.only([Method::GET])))
        .collect()
}

fn route<F>(shared: &Arc<Shared>, path: &str, handler: fn(Arc<Shared>, Request) -> F) -> Route
where
    F: Future<Output = Answer> + Send + 'static,
{
    Route::with_state(
        path,
        Arc::clone(shared),
        move |shared, request| async move {
            let mut response = handler(shared, request)
                .await
                .unwrap_or_else(Response::from);
            let no_store = HeaderValue::from_static("no-store");
            response
                .headers_mut()
                .insert(header::CACHE_CONTROL, no_store);
            response
        },
    )
}

async fn no_upgrade(shared: Arc<Shared>, request: Request) -> Answer {
    guard::authorize(&shared, &request).await?;
    let mut response = http::text(
        StatusCode::UPGRADE_REQUIRED,
        "this path takes WebSocket connections",
    );
    let websocket = HeaderValue::from_static("websocket");
    response.headers_mut().insert(header::UPGRADE, websocket);
    Ok(response)
}

async fn body<T: DeserializeOwned>(request: &mut Request) -> Result<T, ApiError> {
    let bytes = match request.body_mut().read(MAX_BODY_BYTES).await {
        Ok(bytes) => bytes,
        Err(BodyError::TooLarge(_)) => {
            return Err(ApiError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "request body too large",
            ));
        }
        Err(_) => return Err(invalid_body()),
    };
    let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    // Serde would also take an array for a struct.
    let is_object = json.trim_ascii_start().starts_with(b"{");
    serde_json::from_slice(json)
        .ok()
        .filter(|_| is_object)
        .ok_or_else(invalid_body)
}

fn invalid_body() -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "invalid request body")
}

fn ok() -> Response {
    http::json(StatusCode::OK, &json!({ "ok": true }))
}
