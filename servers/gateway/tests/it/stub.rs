//! Backends for the gateway to call.

use std::sync::Arc;

use hmac::{Hmac, KeyInit, Mac};
use isogloss_core::Hub;
use isogloss_core::http::{self, Request, RequestExt, Route, StatusCode};
use isogloss_listener::{Listener, Tls};
use parking_lot::Mutex;
use serde_json::Value;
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
    let mut mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    mac.update(format!("{time}\n{name}\n").as_bytes());
    mac.update(&body);
    let signature = format!("v1={}", hex::encode(mac.finalize().into_bytes()));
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
