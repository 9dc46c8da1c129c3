//! The control API, under `/_isogloss/`, and what a plug-in's own routes there are written with.

mod body;
mod connections;
pub(crate) mod console;
mod events;
mod fallback;
mod history;
mod intake;
mod metrics;
mod msgpack;
mod names;
pub(crate) mod openapi;
mod presence;
mod publish;
mod revoke;
mod slices;
mod stats;
pub(crate) mod tokens;

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use isogloss_core::http::{
    self, HeaderValue, Method, Request, RequestExt, Response, Route, StatusCode, header,
};
use isogloss_core::{Hub, Secret, Throttle};
use serde_json::json;

pub use body::read_json;
pub(crate) use fallback::with_fallback;

use crate::feed::Feeds;
use crate::webhook::Webhooks;
use crate::{Callback, Live, Setup};

const PREFIX: &str = "/_isogloss/";

#[derive(Clone)]
pub(crate) struct Control(Arc<Shared>);

struct Shared {
    hub: Hub,
    keys: Live<Vec<Secret>>,
    callback: Option<Callback>,
    intake: intake::Intake,
    feeds: Feeds,
    webhooks: Webhooks,
    version: &'static str,
    started: Instant,
    is_stopping: AtomicBool,
    refusal_lines: Throttle<()>,
}

/// A refusal, which is sent as `{"error": "..."}`.
#[derive(Debug)]
pub struct Failure {
    status: StatusCode,
    message: String,
    /// The event and the field at fault, where one is.
    culprit: Option<(usize, Option<String>)>,
}

type Answer = Result<Response, Failure>;

impl Control {
    pub(crate) fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let keys = setup.live(|config| {
            let mut keys =
                config.secrets("previous_api_keys", &config.settings.previous_api_keys)?;
            keys.insert(0, config.api_key()?);
            Ok(keys)
        })?;
        connections::answer_for(setup.hub());
        Ok(Self(Arc::new(Shared {
            hub: setup.hub().clone(),
            keys,
            callback: setup.callback.clone(),
            intake: intake::Intake::default(),
            feeds: setup.feeds.clone(),
            webhooks: setup.webhooks.clone(),
            version: setup.config().program().version,
            started: Instant::now(),
            is_stopping: AtomicBool::new(false),
            refusal_lines: Throttle::new(1, Duration::from_secs(5)),
        })))
    }

    /// The routes that every address serves, to anyone.
    pub(crate) fn probes(&self) -> Vec<Route> {
        // HAProxy asks with OPTIONS, unless it is told otherwise.
        let methods = [Method::GET, Method::HEAD, Method::OPTIONS];
        vec![
            self.route(Method::GET, "health", health)
                .only(methods.clone()),
            self.route(Method::GET, "ready", ready).only(methods),
        ]
    }

    /// The rest of the API, with the dialects' own routes.
    pub(crate) fn routes(&self, of_dialects: Vec<Route>) -> Vec<Route> {
        let own = [
            self.route(Method::POST, "publish", publish::publish),
            self.route(Method::POST, "preview", publish::preview),
            self.route(Method::POST, "revoke", revoke::revoke),
            self.route(Method::POST, "check-token", tokens::check),
            self.route(Method::POST, "disconnect", connections::disconnect),
            self.route(Method::GET, "connections", connections::connections),
            self.route(Method::GET, "history", history::history),
            self.route(Method::GET, "presence", presence::presence),
            self.route(Method::GET, "stats", stats::stats),
            self.route(Method::GET, "metrics", metrics::metrics),
        ];
        own.into_iter()
            .chain(of_dialects)
            .map(|route| self.behind_key(route))
            .collect()
    }

    pub(crate) fn fail_readiness(&self) {
        self.0.is_stopping.store(true, Relaxed);
    }

    fn readiness(&self) -> Result<(), String> {
        if self.0.is_stopping.load(Relaxed) {
            return Err("shutting down".into());
        }
        self.hub().readiness().map_err(|cause| cause.to_string())
    }

    fn hub(&self) -> &Hub {
        &self.0.hub
    }

    fn route<F>(&self, method: Method, name: &str, handler: fn(Self, Request) -> F) -> Route
    where
        F: Future<Output = Answer> + Send + 'static,
    {
        let head = (method == Method::GET).then_some(Method::HEAD);
        let answer = move |control, request| async move {
            handler(control, request)
                .await
                .unwrap_or_else(Response::from)
        };
        Route::with_state(format!("{PREFIX}{name}"), self.clone(), answer)
            .only([method].into_iter().chain(head))
    }

    fn behind_key(&self, route: Route) -> Route {
        let (path, methods) = (route.path().to_owned(), route.methods().to_vec());
        let control = self.clone();
        let guarded = Route::new(path, move |request| {
            let answer = control.check_key(&request).map(|()| route.call(request));
            async move {
                match answer {
                    Ok(answer) => answer.await,
                    Err(failure) => failure.into(),
                }
            }
        });
        guarded.only(methods)
    }

    fn check_key(&self, request: &Request) -> Result<(), Failure> {
        let problem = match request.bearer() {
            Some(given) if self.0.keys.get().iter().any(|key| key.matches(given)) => return Ok(()),
            Some(_) => "the API key is wrong",
            None => "send the API key, as `Authorization: Bearer <api_key>`",
        };
        if self.0.refusal_lines.take(()).is_ok() {
            let address = request.client().address();
            tracing::info!(%address, detail = problem, "a request to the control API was refused");
        }
        Err(Failure::new(StatusCode::UNAUTHORIZED, problem))
    }
}

async fn health(_: Control, _: Request) -> Answer {
    Ok(http::json(StatusCode::OK, &json!({ "status": "ok" })))
}

async fn ready(control: Control, _: Request) -> Answer {
    control.readiness().map_err(Failure::unavailable)?;
    Ok(http::json(StatusCode::OK, &json!({ "status": "ready" })))
}

impl Failure {
    /// A refusal with this status.
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self {
            status,
            message: message.to_string(),
            culprit: None,
        }
    }

    /// Status 400.
    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub(crate) fn unavailable(cause: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    fn in_item(item: usize, field: Option<&str>, problem: impl Display) -> Self {
        let place = field
            .map(|field| format!(", field `{field}`"))
            .unwrap_or_default();
        Self {
            culprit: Some((item, field.map(str::to_owned))),
            ..Self::bad_request(format_args!("item {item}{place}: {problem}"))
        }
    }
}

impl From<Failure> for Response {
    fn from(failure: Failure) -> Self {
        let body = match failure.culprit {
            Some((item, field)) => {
                json!({ "error": failure.message, "item": item, "field": field })
            }
            None => json!({ "error": failure.message }),
        };
        let mut response = http::json(failure.status, &body);
        let (name, value) = match failure.status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
        response
    }
}
