//! The server API: `POST /api/METHOD`.

mod channels;
mod clients;
mod publish;

use std::sync::Arc;

use isogloss_core::http::{
    self, BodyError, Method, Request, RequestExt, Response, Route, StatusCode, header,
};
use isogloss_core::{Cause, Denial, Hub, Json};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use crate::codes::Code;
use crate::dialect::{NAME, Shared};
use crate::wire::Error;

const MAX_BODY_BYTES: usize = 16 << 20;
const MAX_COMMANDS: usize = 10_000;
const BATCH: &str = "batch";

/// Each method, with the fields that it knows.
const METHODS: [(&str, &str); 11] = [
    (
        "publish",
        "channel data b64data skip_history tags idempotency_key",
    ),
    (
        "broadcast",
        "channels data b64data skip_history tags idempotency_key",
    ),
    ("history", "channel limit since reverse"),
    ("history_remove", "channel"),
    ("presence", "channel"),
    ("presence_stats", "channel"),
    ("channels", "pattern"),
    (
        "subscribe",
        "user client channel info b64info data b64data override expire_at",
    ),
    ("unsubscribe", "user client channel"),
    ("disconnect", "user client whitelist disconnect"),
    (BATCH, "commands parallel"),
];

type Outcome = Result<Box<RawValue>, Error>;

#[derive(Clone)]
struct Api {
    shared: Arc<Shared>,
    hub: Hub,
}

#[derive(Deserialize)]
struct Batch {
    commands: Vec<Box<RawValue>>,
}

pub(crate) fn routes(shared: &Arc<Shared>, hub: &Hub) -> Vec<Route> {
    let (shared, hub) = (Arc::clone(shared), hub.clone());
    let api = Api { shared, hub };
    let route = |(method, _): (&'static str, _)| {
        // A task, so that a request is carried out whole though its sender hangs up.
        let answer = move |api: Api, request| async move {
            let answer = tokio::spawn(async move { api.answer(method, request).await }).await;
            answer.unwrap_or_else(|_| http::empty(StatusCode::INTERNAL_SERVER_ERROR))
        };
        Route::with_state(format!("/api/{method}"), api.clone(), answer).only([Method::POST])
    };
    let methods = METHODS.into_iter().filter(|_| api.shared.api_key.is_some());
    methods.map(route).collect()
}

impl Api {
    async fn answer(&self, method: &str, mut request: Request) -> Response {
        if !self.has_key(&request) {
            let problem = "send the API key, as `X-API-Key`";
            self.hub
                .count_refusal(NAME, &request, Denial::new(Cause::Invalid, problem));
            return http::text(StatusCode::UNAUTHORIZED, problem);
        }
        let body = match request.body_mut().read(MAX_BODY_BYTES).await {
            Ok(body) => body,
            Err(error @ BodyError::TooLarge(_)) => {
                return http::text(StatusCode::PAYLOAD_TOO_LARGE, error.to_string());
            }
            Err(error) => return http::text(StatusCode::BAD_REQUEST, error.to_string()),
        };
        let body = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&body);
        let body = match serde_json::from_slice::<Json>(body) {
            Ok(body) if body.is_object() => body,
            Ok(_) => return http::text(StatusCode::BAD_REQUEST, "the body is not a JSON object"),
            Err(error) => {
                return http::text(
                    StatusCode::BAD_REQUEST,
                    format!("the body is not JSON in UTF-8: {error}"),
                );
            }
        };
        let answer = match method {
            BATCH => self
                .batch(&body)
                .await
                .unwrap_or_else(|error| wrap("", Err(error))),
            _ => wrap("result", self.call(method, &body).await),
        };
        http::json(StatusCode::OK, &answer)
    }

    fn has_key(&self, request: &Request) -> bool {
        let scheme = request
            .header(header::AUTHORIZATION)
            .and_then(|it| it.split_once(' '));
        let of_scheme = scheme.filter(|it| it.0.eq_ignore_ascii_case("apikey"));
        let given = request.header("x-api-key").or(of_scheme.map(|it| it.1));
        let key = self.shared.api_key.as_ref();
        key.zip(given)
            .is_some_and(|(key, given)| !given.is_empty() && key.matches(given))
    }

    /// Commands run in order, which `parallel` allows too.
    async fn batch(&self, body: &Json) -> Outcome {
        refuse_what_we_lack(BATCH, body)?;
        let Batch { commands } = read(body)?;
        if commands.len() > MAX_COMMANDS {
            return Err(Code::LimitExceeded
                .because(format_args!("a batch may have {MAX_COMMANDS} commands")));
        }
        let mut replies = Vec::with_capacity(commands.len());
        for command in commands {
            let command = Json::parse(command.get()).map_err(|it| Code::BadRequest.because(it))?;
            let members = command.members().unwrap_or_default();
            let request = members.iter().find(|(_, value)| value.starts_with('{'));
            replies.push(
                match request.map(|(method, body)| (method, Json::parse(body))) {
                    Some((method, Ok(body))) => wrap(method, self.call(method, &body).await),
                    _ => wrap("", Err(Code::MethodNotFound.into())),
                },
            );
        }
        Ok(wrap("replies", write(&replies)))
    }

    async fn call(&self, method: &str, body: &Json) -> Outcome {
        refuse_what_we_lack(method, body)?;
        self.hub.readiness()?;
        match method {
            "publish" => self.publish(read(body)?).await,
            "broadcast" => self.broadcast(read(body)?).await,
            "history" => self.history(read(body)?).await,
            "history_remove" => self.history_remove(read(body)?).await,
            "presence" => self.presence(read(body)?).await,
            "presence_stats" => self.presence_stats(read(body)?).await,
            "channels" => self.channels(read(body)?).await,
            "subscribe" => self.subscribe(read(body)?, read(body)?).await,
            "unsubscribe" => self.unsubscribe(read(body)?).await,
            "disconnect" => self.disconnect(read(body)?).await,
            _ => Err(Code::MethodNotFound.into()),
        }
    }
}

/// A field that asks for nothing may be of any name.
fn refuse_what_we_lack(method: &str, body: &Json) -> Result<(), Error> {
    let (_, known) = (METHODS.iter().find(|it| it.0 == method)).ok_or(Code::MethodNotFound)?;
    for (name, value) in body.members().unwrap_or_default() {
        if !known.split(' ').any(|it| it == name)
            && !["null", "false", "0", "\"\""].contains(&value)
        {
            return Err(Code::BadRequest.because(format_args!("`{name}` is not offered")));
        }
    }
    Ok(())
}

fn read<T: DeserializeOwned>(body: &Json) -> Result<T, Error> {
    body.decode().map_err(|it| Code::BadRequest.because(it))
}

/// This fails for a payload that is not JSON.
fn write(result: &impl Serialize) -> Outcome {
    to_raw_value(result).map_err(|_| Code::NotAvailable.because("a payload is not JSON"))
}

/// `{NAME: result}` or `{"error": error}`.
fn wrap(name: &str, outcome: Outcome) -> Box<RawValue> {
    fn object(name: &str, value: impl Serialize) -> Box<RawValue> {
        let object = std::collections::BTreeMap::from([(name, value)]);
        to_raw_value(&object).expect("both kinds of value always serialise")
    }
    outcome.map_or_else(
        |error| object("error", error),
        |result| object(name, result),
    )
}
