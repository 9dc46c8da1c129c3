//! The WebSocket handshake.
//!
//! fastwebsockets makes the answer, but checks only that a key exists and the version is 13. The
//! rest of RFC 6455, section 4.2.1, is checked here.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::Version;
use hyper::upgrade::OnUpgrade;
use isogloss_core::http::{
    Body, Method, Refusal, Request, RequestExt, Response, StatusCode, header,
};
use isogloss_core::transport::Mount;
use isogloss_core::{Cause, Denial};

use crate::router::with_header;
use crate::stream::Stream;
use crate::{Listener, connection};

pub(crate) async fn answer(listener: &Listener, mount: &Mount, request: Request) -> Response {
    upgrade(listener, mount, request)
        .await
        .unwrap_or_else(Refusal::into_response)
}

async fn upgrade(
    listener: &Listener,
    mount: &Mount,
    mut request: Request,
) -> Result<Response, Refusal> {
    validate(&request).map_err(|(problem, refusal)| {
        mount.count_refusal(
            request.client().address(),
            &Denial::new(Cause::Handshake, problem),
        );
        refusal
    })?;
    let on_upgrade = request.extensions_mut().remove::<OnUpgrade>();
    let on_upgrade = on_upgrade.ok_or_else(|| malformed("this connection cannot be upgraded"))?;
    let (response, _) = fastwebsockets::upgrade::upgrade(&mut request)
        .map_err(|error| malformed(&error.to_string()))?;

    let seat = listener.seat(mount, &request)?;
    let (connection, headers) = mount.accept(request).await?;

    let listener = listener.clone();
    tokio::spawn(async move {
        let deadline = listener.0.header_timeout;
        if let Ok(Ok(upgraded)) = tokio::time::timeout(deadline, on_upgrade).await {
            let (stream, early_bytes) = Stream::upgraded(upgraded);
            connection::start(listener, stream, &early_bytes, connection, seat);
        }
    });
    let mut response = response.map(|_| Body::default());
    response.headers_mut().extend(headers);
    Ok(response)
}

fn validate(request: &Request) -> Result<(), (&'static str, Refusal)> {
    let refuse = |problem| Err((problem, malformed(problem)));
    let refuse_with = |status, problem, name, value| {
        let response = Refusal::new(status, problem).into_response();
        Err((problem, with_header(response, name, value).into()))
    };
    if request.method() != Method::GET {
        return refuse_with(
            StatusCode::METHOD_NOT_ALLOWED,
            "a handshake is a GET",
            header::ALLOW,
            "GET",
        );
    }
    if request.version() != Version::HTTP_11 {
        return refuse("a handshake needs HTTP/1.1");
    }
    let only = |name| {
        let mut values = request.headers().get_all(name).into_iter();
        values.next().filter(|_| values.next().is_none())
    };
    if only(header::HOST).is_none() {
        return refuse("a handshake needs one Host");
    }
    if only(header::SEC_WEBSOCKET_VERSION).is_none_or(|version| version != "13") {
        let (problem, name) = (
            "Sec-WebSocket-Version must be 13",
            header::SEC_WEBSOCKET_VERSION,
        );
        return refuse_with(StatusCode::BAD_REQUEST, problem, name, "13");
    }
    let key = only(header::SEC_WEBSOCKET_KEY).and_then(|key| STANDARD.decode(key).ok());
    if key.is_none_or(|key| key.len() != 16) {
        return refuse("Sec-WebSocket-Key must be 16 bytes in base64");
    }
    Ok(())
}

fn malformed(problem: &str) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, problem)
}
