//! Backends for the gateway to call.

use std::sync::Arc;

use hmac::{Hmac, KeyInit, Mac};
use isogloss_core::Hub;
use isogloss_core::http::{self, Request, RequestExt, Route, StatusCode};
use isogloss_listener::{Listener, Tls};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::watch;

/// Serves `route` on a free port until the test ends, and gives its URL.
pub(crate) fn serve(route: Route) -> String {
    serve_with(route, None)
}

fn serve_with(route: Route, tls: Option<Tls>) -> String {
    let listener = Listener::builder(&Hub::new()).route(route).build().unwrap();
    let socket = isogloss_listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let scheme = if tls.is_some() { "https" } else { "http" };
    let url = format!("{scheme}://{}", socket.local_addr().unwrap());
    match tls {
        Some(tls) => tokio::spawn(listener.serve_tls(socket, tls)),
        None => tokio::spawn(listener.serve(socket)),
    };
    url
}

/// The body of a request to the callback `name`, which must be signed with `secret`.
pub(crate) async fn signed_body(mut request: Request, name: &str, secret: &str) -> Vec<u8> {
    let body = request.body_mut().read(usize::MAX).await.unwrap();
    let time = request.header("isogloss-timestamp").unwrap();
    let signature = signature(secret, time, name, &body);
    assert_eq!(request.header("isogloss-signature"), Some(&*signature));
    body
}

/// Gives every callback the same answer, and remembers what it was sent.
pub(crate) struct Stub(String, Arc<Mutex<State>>);

struct State {
    answer: (StatusCode, Value),
    requests: Vec<(String, Value)>,
    /// The name of the callback whose answers are held back.
    held: watch::Sender<Option<&'static str>>,
}

impl Stub {
    pub(crate) fn start(answer: Value) -> Self {
        Self::start_with(answer, None)
    }

    pub(crate) fn start_with(answer: Value, tls: Option<Tls>) -> Self {
        let state = Arc::new(Mutex::new(State {
            answer: (StatusCode::OK, answer),
            requests: Vec::new(),
            held: watch::Sender::new(None),
        }));
        let route = Route::with_state(
            "/*",
            state.clone(),
            |state, mut request: Request| async move {
                let body = request.body_mut().read(usize::MAX).await.unwrap();
                let name = request.uri().path()[1..].to_owned();
                let body = serde_json::from_slice(&body).unwrap_or_default();
                state.lock().requests.push((name.clone(), body));
                let mut held = state.lock().held.subscribe();
                drop(held.wait_for(|held| *held != Some(&*name)).await);
                let state = state.lock();
                http::json(state.answer.0, &state.answer.1)
            },
        );
        Self(serve_with(route, tls), state)
    }

    pub(crate) fn url(&self) -> &str {
        &self.0
    }

    /// The `[callback]` table that leads here, with no cache.
    pub(crate) fn table(&self) -> String {
        format!(
            "[callback]\nurl = '{}'\ncache = 0\ntimeout = '60s'\n",
            self.0
        )
    }

    pub(crate) fn answer(&self, status: u16, body: Value) {
        self.1.lock().answer = (status.try_into().unwrap(), body);
    }

    /// Holds back the answers to the callback of this name, and lets those to any other go.
    pub(crate) fn hold(&self, name: Option<&'static str>) {
        self.1.lock().held.send_replace(name);
    }

    /// The bodies that the callback of this name was sent.
    pub(crate) fn requests(&self, name: &str) -> Vec<Value> {
        let state = self.1.lock();
        let named = state.requests.iter().filter(|(other, _)| other == name);
        named.map(|(_, body)| body.clone()).collect()
    }
}

fn signature(secret: &str, time: &str, name: &str, body: &[u8]) -> String {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    let mac = mac
        .chain_update(format!("{time}\n{name}\n"))
        .chain_update(body);
    format!("v1={}", hex::encode(mac.finalize().into_bytes()))
}

/// Takes webhooks, and answers a `GET` with the `headers` and `rawBody` of each.
pub(crate) struct Inbox(String, Arc<Mutex<(bool, Vec<Value>)>>);

impl Inbox {
    pub(crate) fn start() -> Self {
        let state = Arc::new(Mutex::new((false, Vec::new())));
        let route = Route::with_state("/*", state.clone(), async |state, mut request: Request| {
            let body = request.body_mut().read(usize::MAX).await.unwrap();
            let (is_refusing, requests) = &mut *state.lock();
            if request.method() == "GET" {
                return http::json(StatusCode::OK, requests);
            } else if *is_refusing {
                return http::empty(StatusCode::INTERNAL_SERVER_ERROR);
            }
            let headers = request.headers().iter();
            let headers = headers.map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
            let body = String::from_utf8(body).unwrap();
            requests.push(json!({"headers": Value::from_iter(headers), "rawBody": body}));
            http::empty(StatusCode::NO_CONTENT)
        });
        Self(serve(route), state)
    }

    pub(crate) fn url(&self) -> &str {
        &self.0
    }

    pub(crate) fn refuse(&self, is_refusing: bool) {
        self.1.lock().0 = is_refusing;
    }

    pub(crate) fn events(&self) -> Vec<Value> {
        let body = |it: &Value| serde_json::from_str(it["rawBody"].as_str().unwrap()).unwrap();
        let bodies: Vec<Value> = self.1.lock().1.iter().map(body).collect();
        (bodies
            .iter()
            .flat_map(|it| it["events"].as_array().unwrap().clone()))
        .collect()
    }

    pub(crate) fn are_all_signed(&self, name: &str, secret: &str) -> bool {
        self.1.lock().1.iter().all(|it| {
            let time = it["headers"]["isogloss-timestamp"].as_str().unwrap();
            let body = it["rawBody"].as_str().unwrap().as_bytes();
            it["headers"]["isogloss-signature"] == signature(secret, time, name, body)
        })
    }
}
