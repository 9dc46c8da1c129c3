//! The console's files. They hold nothing secret; the page asks for the API key.

use isogloss_core::http::{self, HeaderValue, Method, Route, StatusCode, header};

use super::PREFIX;

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 9] = [
    (
        "",
        "text/html; charset=utf-8",
        include_str!("../../console/index.html"),
    ),
    (
        "console/style.css",
        "text/css; charset=utf-8",
        include_str!("../../console/style.css"),
    ),
    (
        "console/icon.svg",
        "image/svg+xml",
        include_str!("../../console/icon.svg"),
    ),
    (
        "console/main.js",
        SCRIPT,
        include_str!("../../console/main.js"),
    ),
    (
        "console/api.js",
        SCRIPT,
        include_str!("../../console/api.js"),
    ),
    (
        "console/view.js",
        SCRIPT,
        include_str!("../../console/view.js"),
    ),
    (
        "console/dashboard.js",
        SCRIPT,
        include_str!("../../console/dashboard.js"),
    ),
    (
        "console/playground.js",
        SCRIPT,
        include_str!("../../console/playground.js"),
    ),
    (
        "openapi.json",
        "application/json",
        include_str!("../../openapi.json"),
    ),
];

const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(crate) fn routes() -> impl Iterator<Item = Route> {
    let files = FILES.map(|(name, content_type, content)| {
        Route::new(format!("{PREFIX}{name}"), move |_| async move {
            let mut response = http::content(StatusCode::OK, content_type, content);
            let headers = response.headers_mut();
            headers.insert(
                header::CONTENT_SECURITY_POLICY,
                HeaderValue::from_static(POLICY),
            );
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            response
        })
    });
    // The page's links are relative, so that a proxy may serve it under any prefix.
    let add_slash = Route::new(PREFIX.trim_end_matches('/'), |_| async {
        let mut response = http::empty(StatusCode::PERMANENT_REDIRECT);
        let location = HeaderValue::from_static(PREFIX.trim_start_matches('/'));
        response.headers_mut().insert(header::LOCATION, location);
        response
    });
    files
        .into_iter()
        .chain([add_slash])
        .map(|route| route.only([Method::GET, Method::HEAD]))
}
