//! The console's files. They hold nothing secret; the page asks for the API key.

use anyhow::Result;
use isogloss_core::Bytes;
use isogloss_core::http::{self, HeaderValue, Method, Route, StatusCode, header};
use serde_json::json;

use super::{PREFIX, openapi};
use crate::Program;

const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// A file of the console, by its name in `console/`.
macro_rules! asset {
    ($name:literal, $content_type:expr) => {
        (
            concat!("console/", $name),
            $content_type,
            include_str!(concat!("../../console/", $name)),
        )
    };
}

const FILES: &[(&str, &str, &str)] = &[
    (
        "",
        "text/html; charset=utf-8",
        include_str!("../../console/index.html"),
    ),
    asset!("style.css", "text/css; charset=utf-8"),
    asset!("icon.svg", "image/svg+xml"),
    asset!("main.js", SCRIPT),
    asset!("api.js", SCRIPT),
    asset!("plugins.js", SCRIPT),
    asset!("view.js", SCRIPT),
    asset!("dashboard.js", SCRIPT),
    asset!("playground.js", SCRIPT),
    asset!("history.js", SCRIPT),
];

const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(crate) fn routes(program: &Program) -> Result<impl Iterator<Item = Route> + use<>> {
    let made = [
        ("openapi.json", openapi::document(program)?),
        ("console/plugins.json", plugins(program)),
    ];
    let made = made.map(|(name, json)| (name, JSON, Bytes::from(format!("{json:#}\n"))));
    let fixed = FILES
        .iter()
        .map(|&(name, content_type, text)| (name, content_type, Bytes::from(text)));
    let files = fixed.chain(made).map(|(name, content_type, content)| {
        Route::with_state(
            format!("{PREFIX}{name}"),
            content,
            move |content, _| async move {
                let mut response = http::content(StatusCode::OK, content_type, content);
                let headers = response.headers_mut();
                headers.insert(
                    header::CONTENT_SECURITY_POLICY,
                    HeaderValue::from_static(POLICY),
                );
                headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
                response
            },
        )
    });
    // The page's links are relative, so that a proxy may serve it under any prefix.
    let add_slash = Route::new(PREFIX.trim_end_matches('/'), |_| async {
        let mut response = http::empty(StatusCode::PERMANENT_REDIRECT);
        let location = HeaderValue::from_static(PREFIX.trim_start_matches('/'));
        response.headers_mut().insert(header::LOCATION, location);
        response
    });
    let routes = files.chain([add_slash]);
    Ok(routes.map(|route| route.only([Method::GET, Method::HEAD])))
}

/// What the page cannot know: the dialects' names, titles and example events.
fn plugins(program: &Program) -> serde_json::Value {
    let titles = program.manifests().flat_map(|it| &it.titles);
    let samples = program.manifests().flat_map(|it| &it.samples);
    json!({
        "names": Vec::from_iter(program.manifests().map(|it| it.name)),
        "titles": Vec::from_iter(titles),
        "samples": Vec::from_iter(samples),
    })
}
