//! What answers under `/_isogloss/` when no route does, in the API's own form.

use std::sync::Arc;

use isogloss_core::http::{HeaderValue, Request, Response, Route, StatusCode, header};

use super::{Failure, PREFIX};

pub(crate) fn with_fallback(
    routes: impl IntoIterator<Item = Route>,
) -> impl Iterator<Item = Route> {
    let routes = Vec::from_iter(routes);
    let known = Arc::<[Route]>::from(&routes[..]);
    let fallback = Route::new(format!("{PREFIX}*"), move |request| {
        std::future::ready(refuse(&known, &request))
    });
    routes.into_iter().chain([fallback])
}

fn refuse(routes: &[Route], request: &Request) -> Response {
    let at_path = routes
        .iter()
        .filter(|route| route.path() == request.uri().path());
    let allowed = Vec::from_iter(at_path.flat_map(Route::methods).map(AsRef::as_ref)).join(", ");
    if allowed.is_empty() {
        return Failure::new(StatusCode::NOT_FOUND, "this address has no such route").into();
    }
    let problem = format!("this route takes {allowed}");
    let mut response = Response::from(Failure::new(StatusCode::METHOD_NOT_ALLOWED, problem));
    if let Ok(allowed) = HeaderValue::try_from(allowed) {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
}
