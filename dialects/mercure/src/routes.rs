//! Publishing, and the preflight of browsers.

use std::sync::Arc;

use isogloss_core::http::{
    self, BodyError, HeaderValue, Method, Refusal, Request, RequestExt, Response, Route,
    StatusCode, header,
};
use isogloss_core::{
    Cause, CredentialKind, Denial, Event, Hub, Json, JsonError, Principal, PublishError,
};

use crate::dialect::{NAME, Shared};
use crate::encode::{self, Meta};
use crate::selector::Selectors;
use crate::wire::Update;
use crate::{Mercure, origins, token};

const FORM: &str = "application/x-www-form-urlencoded";

pub(crate) fn all(shared: &Arc<Shared>, hub: &Hub) -> Vec<Route> {
    let state = (Arc::clone(shared), hub.clone());
    let route = Route::with_state(Mercure::PATH, state, |(shared, hub), request| async move {
        let cors = shared.origins.headers(&request);
        let mut response = match *request.method() {
            Method::OPTIONS => preflight(),
            _ => match publish(&shared, &hub, request).await {
                Ok(id) => http::text(StatusCode::OK, id),
                Err(refusal) => refusal.into_response(),
            },
        };
        response.headers_mut().extend(cors);
        response
    });
    vec![route.only([Method::POST, Method::OPTIONS])]
}

fn preflight() -> Response {
    let mut response = http::empty(StatusCode::NO_CONTENT);
    let headers = "authorization, cache-control, content-type, last-event-id";
    for (name, value) in [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, headers),
        (header::ACCESS_CONTROL_MAX_AGE, "600"),
    ] {
        (response.headers_mut()).insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Gives the update's id.
async fn publish(shared: &Shared, hub: &Hub, mut request: Request) -> Result<String, Refusal> {
    let publisher = authenticate(shared, hub, &request).await?;
    let update = read(shared, &mut request).await?;
    if let Err(problem) = authorize(&publisher, &update) {
        hub.count_refusal(
            NAME,
            &request,
            Denial::new(Cause::Permission, problem.clone()),
        );
        return Err(Refusal::new(StatusCode::FORBIDDEN, problem));
    }
    let unavailable = || Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "not ready; try again");
    hub.readiness().map_err(|_| unavailable())?;
    let events = events(shared, &update).map_err(malformed)?;
    let receipts = hub
        .publish_with_receipts(events)
        .await
        .map_err(|error| match error {
            PublishError::Invalid { field, problem, .. } => {
                malformed(format!("`{field}` {problem}"))
            }
            _ => unavailable(),
        })?;
    let generated = || receipts.first()?.position_in(NAME).map(encode::id_of);
    update.id.or_else(generated).ok_or_else(unavailable)
}

async fn authenticate(shared: &Shared, hub: &Hub, request: &Request) -> Result<Principal, Refusal> {
    let refuse = |cause, problem: String| {
        hub.count_refusal(NAME, request, Denial::new(cause, problem.clone()));
        token::unauthorized(problem)
    };
    let Some(credential) = token::presented(request) else {
        return Err(refuse(Cause::Missing, token::MISSING.into()));
    };
    if credential.kind() == CredentialKind::Cookie && !shared.origins.vouch_for(request) {
        let page = origins::page_of(request).unwrap_or_default();
        let problem =
            format!("publishing by cookie needs a listed origin, and {page:?} is not one");
        return Err(refuse(Cause::Origin, problem));
    }
    let examined = hub.examine(&shared.publishers, &credential).await;
    examined.map_err(|denial| {
        token::refusal(hub.count_refusal(NAME, request, denial), Some(&credential))
    })
}

async fn read(shared: &Shared, request: &mut Request) -> Result<Update, Refusal> {
    let content_type = request.header(header::CONTENT_TYPE).unwrap_or(FORM);
    let media_type = content_type.split(';').next().unwrap_or_default();
    if !media_type.trim().eq_ignore_ascii_case(FORM) {
        return Err(malformed(format!("the body must be {FORM}")));
    }
    match request.body_mut().read(shared.max_update_bytes).await {
        Ok(body) => Update::read(&body).map_err(malformed),
        Err(error @ BodyError::TooLarge(_)) => Err(Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            error.to_string(),
        )),
        Err(error) => Err(malformed(error)),
    }
}

fn authorize(publisher: &Principal, update: &Update) -> Result<(), String> {
    let granted = Selectors::new(publisher.permissions());
    update.topics.iter().try_for_each(|topic| {
        if topic.contains(Mercure::PATH) {
            Err(format!(
                "topics that hold `{}` are the hub's own",
                Mercure::PATH
            ))
        } else if !granted.matches(topic) {
            Err(format!(
                "the token's `mercure.publish` does not select {topic:?}"
            ))
        } else {
            Ok(())
        }
    })
}

/// The update, and then the other dialects' copy if there is to be one.
fn events(shared: &Shared, update: &Update) -> Result<Vec<Event>, JsonError> {
    let event = |data, meta: Meta| {
        let event = Event::new(&update.topics[0]).with_tenant(&shared.tenant);
        Ok(event.with_data(data).with_meta(Json::encode(&meta)?))
    };
    let meta = Meta {
        public: !update.is_private,
        kind: update.kind.clone(),
        retry: update.retry,
    };
    let own = event(Json::encode(&update.data)?, meta)?
        .with_dialect(NAME)
        .with_alternates(&update.topics[1..]);
    let mut events = vec![update.id.iter().fold(own, Event::with_id)];
    if shared.is_shared {
        let data = Json::parse(&update.data).or_else(|_| Json::encode(&update.data))?;
        let meta = Meta {
            // Where subscribers need a token, not even a public update is for anyone.
            public: !update.is_private && shared.anonymous.is_some(),
            ..Meta::default()
        };
        events.push(event(data, meta)?.without_dialect(NAME));
    }
    Ok(events)
}

fn malformed(problem: impl ToString) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, problem.to_string())
}
