//! The HTTP API, under `/apps/ID/`.

mod channels;
mod events;
mod signed;

use std::sync::Arc;

use isogloss_core::http::{self, Method, Refusal, Request, Route, StatusCode};
use isogloss_core::{CloseReason, Hub};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::App;
use crate::dialect::{NAME, Shared};
use signed::Query;

const TERMINATE: &str = "pusher.terminate";

type Answer = Result<Value, Refusal>;

/// A request whose signature is good.
struct Call<'a> {
    shared: &'a Shared,
    hub: &'a Hub,
    app: &'a App,
    query: Query,
    body: Vec<u8>,
}

/// Whose sockets to close, on each node.
#[derive(Serialize, Deserialize)]
struct SignedIn {
    tenant: String,
    app: String,
    user: String,
}

pub(crate) fn api(shared: &Arc<Shared>, hub: &Hub) -> Route {
    hub.answer(TERMINATE, async |hub, who: SignedIn| who.close(&hub));
    let state = (Arc::clone(shared), hub.clone());
    let route = Route::with_state("/apps/*", state, |(shared, hub), request| async move {
        match answer(&shared, &hub, request).await {
            Ok(answer) => http::json(StatusCode::OK, &answer),
            Err(refusal) => refusal.into_response(),
        }
    });
    route.only([Method::GET, Method::POST])
}

async fn answer(shared: &Shared, hub: &Hub, mut request: Request) -> Answer {
    let path = percent_decode_str(request.uri().path())
        .decode_utf8_lossy()
        .into_owned();
    let below = path.strip_prefix("/apps/").unwrap_or_default();
    let (id, route) = below.split_once('/').unwrap_or((below, ""));
    let app = shared.by_id.get(id);
    let app = app.ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, "no app has this id"))?;
    let (query, body) = signed::read(hub, app, &mut request, &path).await?;
    hub.readiness().map_err(unavailable)?;
    let call = Call {
        shared,
        hub,
        app,
        query,
        body,
    };
    let between = |start, end| route.strip_prefix(start)?.strip_suffix(end);
    match (request.method().as_str(), route) {
        ("POST", "events") => call.event().await,
        ("POST", "batch_events") => call.batch().await,
        ("POST", _) if let Some(user) = between("users/", "/terminate_connections") => {
            call.terminate(user).await
        }
        ("GET", "channels") => call.channels().await,
        ("GET", _) if let Some(channel) = between("channels/", "/users") => {
            call.users(channel).await
        }
        ("GET", _) if let Some(channel) = between("channels/", "") => call.channel(channel).await,
        _ => Err(Refusal::new(StatusCode::NOT_FOUND, "no such route")),
    }
}

impl Call<'_> {
    async fn terminate(&self, user: &str) -> Answer {
        let who = SignedIn {
            tenant: self.app.tenant.clone(),
            app: self.app.id.clone(),
            user: user.into(),
        };
        let asked = self.hub.ask_all::<()>(TERMINATE, &who).await;
        let by_all = asked
            .map_err(unavailable)?
            .into_iter()
            .collect::<Option<()>>();
        by_all.map(|()| json!({})).ok_or_else(|| unavailable(()))
    }
}

impl SignedIn {
    fn close(&self, hub: &Hub) {
        for peer in hub.peers_of(&self.tenant, &self.user) {
            let is_it = (peer.principal())
                .is_some_and(|it| it.user() == self.user && it.role() == Some(&self.app));
            if is_it && peer.dialect() == NAME {
                peer.close(CloseReason::Revoked);
            }
        }
    }
}

fn invalid(problem: impl ToString) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, problem.to_string())
}

fn too_large(problem: impl ToString) -> Refusal {
    Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, problem.to_string())
}

fn unavailable<E>(_: E) -> Refusal {
    Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "not ready; try again")
}
