//! `POST /realtime/:doctype/:id`, by which a client notifies the others.

use std::borrow::Cow;
use std::sync::Arc;

use isogloss_core::http::{
    self, BodyError, HeaderValue, Method, Request, RequestExt, Response, Route, StatusCode, header,
};
use isogloss_core::{
    AuthError, Cause, Denial, Event, Hub, Json, JsonError, Principal, PublishError,
};
use percent_encoding::percent_decode_str;
use serde_json::json;

use crate::dialect::{NAME, PATH, Shared};
use crate::scope;

/// Doctypes whose events only the server may cause. Those of the second list follow `io.cozy.`.
const RESERVED: [&str; 2] = ["com.bitwarden.profiles", "instances"];
const RESERVED_OF_COZY: [&str; 29] = [
    "account_types",
    "accounts.soft_deleted",
    "apps.logs",
    "apps.open",
    "auth.confirmations",
    "certified.carbon_copy",
    "certified.electronic_safe",
    "files.archives",
    "files.sizes",
    "files.thumbnails",
    "intents",
    "jobs.events",
    "konnectors.maintenance",
    "notes.events",
    "notes.telepointers",
    "notes.url",
    "oauth.access_codes",
    "oauth.clients",
    "office.url",
    "permissions",
    "remote.secrets",
    "sessions",
    "shared",
    "sharings",
    "sharings.answer",
    "sharings.initial_sync",
    "sharings.moved",
    "support",
    "triggers.state",
];

pub(crate) fn all(shared: &Arc<Shared>, hub: &Hub) -> Vec<Route> {
    let state = (Arc::clone(shared), hub.clone());
    let not_upgraded = |_| async { http::text(StatusCode::BAD_REQUEST, "This is a WebSocket") };
    vec![
        Route::new(PATH, not_upgraded).only([Method::GET]),
        Route::with_state(format!("{PATH}*"), state, answer).only([Method::POST, Method::OPTIONS]),
    ]
}

pub(crate) fn unknown_host() -> Response {
    http::text(StatusCode::NOT_FOUND, "No instance is served at this host")
}

async fn answer((shared, hub): (Arc<Shared>, Hub), mut request: Request) -> Response {
    let mut response = if request.method() == Method::OPTIONS {
        preflight(&request)
    } else {
        match notify(&shared, &hub, &mut request).await {
            Ok(()) => http::empty(StatusCode::NO_CONTENT),
            Err(failure) => failure.response(&request),
        }
    };
    // Any origin may ask, since a cookie alone admits no one.
    let headers = response.headers_mut();
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    if let Some(origin) = request.headers().get(header::ORIGIN) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        let yes = HeaderValue::from_static("true");
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, yes);
    }
    response
}

fn preflight(request: &Request) -> Response {
    let mut response = http::empty(StatusCode::NO_CONTENT);
    let headers = response.headers_mut();
    let methods = HeaderValue::from_static("GET,HEAD,PUT,PATCH,POST,DELETE");
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, methods);
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, 43200.into());
    let wanted = header::ACCESS_CONTROL_REQUEST_HEADERS;
    for names in request.headers().get_all(wanted) {
        headers.append(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    response
}

async fn notify(shared: &Shared, hub: &Hub, request: &mut Request) -> Result<(), Failure> {
    let host = shared.hosts.served(request.host()).map_err(|denial| {
        hub.count_refusal(NAME, request, denial);
        Failure::UnknownHost
    })?;
    let (doctype, id) =
        target(request).ok_or(Failure::Short(StatusCode::NOT_FOUND, "Not Found"))?;
    let principal = authenticate(shared, hub, &host, request).await?;
    check_doctype(&doctype)?;
    if !scope::may_notify(&principal, &doctype, &id) {
        let detail = format!("`{}` may not POST to {doctype}", principal.user());
        hub.count_refusal(NAME, request, Denial::new(Cause::Permission, detail));
        return Err(Failure::Short(StatusCode::FORBIDDEN, "Forbidden"));
    }
    let event = Event::new(doctype)
        .with_tenant(principal.tenant())
        .with_id(id)
        .with_data(read_document(request, shared.max_notification_bytes).await?)
        .with_dialect(NAME);
    hub.publish([event]).await.map_err(|error| match error {
        PublishError::Invalid { field, problem, .. } => bad(format!("The {field} {problem}")),
        _ => Failure::Auth(AuthError::Unavailable),
    })
}

/// The id is the rest of the path: an application's holds a slash, which clients do not escape.
fn target(request: &Request) -> Option<(String, String)> {
    let (doctype, id) = request.uri().path().strip_prefix(PATH)?.split_once('/')?;
    let decode = |segment: &str| {
        let text = percent_decode_str(segment).decode_utf8().ok()?;
        (!segment.is_empty()).then(|| text.into_owned())
    };
    decode(doctype).zip(decode(id))
}

async fn authenticate(
    shared: &Shared,
    hub: &Hub,
    host: &str,
    request: &Request,
) -> Result<Principal, Failure> {
    let token = (request.bearer().map(Cow::from))
        .or_else(|| request.basic_auth().map(|(_, password)| password.into()))
        .or_else(|| request.query("bearer_token"))
        .filter(|token| !token.is_empty())
        .ok_or_else(|| {
            let denial = Denial::new(Cause::Missing, "the request has no token");
            hub.count_refusal(NAME, request, denial);
            Failure::Short(StatusCode::UNAUTHORIZED, "No token in request")
        })?;
    let credential = shared.hosts.credential(host, token.as_ref().into());
    let credential = shared.cookies.pick(request).add_to(credential);
    let checked = hub.examine(&*shared.authenticator, &credential).await;
    checked.map_err(|denial| Failure::Auth(hub.count_refusal(NAME, request, denial)))
}

fn check_doctype(doctype: &str) -> Result<(), Failure> {
    let of_cozy = doctype.strip_prefix("io.cozy.");
    if !scope::is_doctype(doctype) {
        Err(bad(format!("{doctype:?} is not a valid doctype")))
    } else if RESERVED.contains(&doctype) || of_cozy.is_some_and(|n| RESERVED_OF_COZY.contains(&n))
    {
        Err(bad(format!("The doctype {doctype} is reserved")))
    } else {
        Ok(())
    }
}

async fn read_document(request: &mut Request, limit: usize) -> Result<Json, Failure> {
    let content_type = request.header(header::CONTENT_TYPE).unwrap_or_default();
    let media_type = content_type.split(';').next().unwrap_or_default();
    if !media_type.trim().eq_ignore_ascii_case("application/json") {
        return Err(bad("The Content-Type must be application/json"));
    }
    let body = request.body_mut().read(limit).await;
    let body = body.map_err(|error| match error {
        BodyError::TooLarge(_) => Failure::Api(StatusCode::PAYLOAD_TOO_LARGE, error.to_string()),
        _ => bad(error.to_string()),
    })?;
    let text = str::from_utf8(&body).map_err(|_| bad("The body must be UTF-8"))?;
    Json::parse(text.trim_start_matches('\u{feff}'))
        .and_then(without_type)
        .map_err(|error| bad(format!("The body must be a JSON object: {error}")))
}

/// Clients take `_type` from the event, so a sender may not claim another.
fn without_type(document: Json) -> Result<Json, JsonError> {
    let members = document.members()?;
    if members.iter().all(|(name, _)| name != "_type") {
        return Ok(document);
    }
    let kept = members.iter().filter(|(name, _)| name != "_type");
    let kept: Vec<_> = kept
        .map(|(name, value)| format!("{}:{value}", json!(name)))
        .collect();
    Json::parse(&format!("{{{}}}", kept.join(",")))
}

enum Failure {
    UnknownHost,
    /// A short text, in the form that the client accepts.
    Short(StatusCode, &'static str),
    /// A JSON:API error, with its detail.
    Api(StatusCode, String),
    Auth(AuthError),
}

fn bad(detail: impl Into<String>) -> Failure {
    Failure::Api(StatusCode::BAD_REQUEST, detail.into())
}

impl Failure {
    fn response(self, request: &Request) -> Response {
        let short = |status, text: &str| match request.header(header::ACCEPT) {
            Some(accept) if accept.contains("application/json") => {
                http::json(status, &json!({"error": text}))
            }
            _ => http::text(status, text),
        };
        // Cozy's client library refreshes its token when it sees either wording.
        let bad_token = |text, challenge| {
            let mut response = short(StatusCode::BAD_REQUEST, text);
            let challenge = HeaderValue::from_static(challenge);
            (response.headers_mut()).insert(header::WWW_AUTHENTICATE, challenge);
            response
        };
        match self {
            Self::UnknownHost => unknown_host(),
            Self::Short(status, text) => short(status, text),
            Self::Api(status, detail) => {
                let title = status.canonical_reason();
                let error = json!({"status": status.as_str(), "title": title, "detail": detail, "source": {}});
                let body = json!({"errors": [error]}).to_string();
                http::content(status, "application/vnd.api+json", body)
            }
            Self::Auth(AuthError::Unavailable) => {
                short(StatusCode::SERVICE_UNAVAILABLE, "Try again")
            }
            Self::Auth(AuthError::Expired) => bad_token(
                "Expired token",
                r#"Bearer error="invalid_token", error_description="The access token expired""#,
            ),
            Self::Auth(_) => bad_token("Invalid JWT token", r#"Bearer error="invalid_token""#),
        }
    }
}
