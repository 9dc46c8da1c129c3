//! The WebSocket handshake.
//!
//! fastwebsockets makes the answer, but checks only that a key exists and the version is 13. The
//! rest of RFC 6455, section 4.2.1, is checked here.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::Version;
use hyper::upgrade::OnUpgrade;
use isogloss_core::http::{Method, Refusal, Request, RequestExt, StatusCode, header};
use isogloss_core::transport::Mount;
use isogloss_core::{Cause, Denial};

use crate::accepted::Accepted;
use crate::router::with_header;
use crate::{Listener, extensions};

pub(crate) async fn ask(
    listener: &Listener,
    mount: &Mount,
    mut request: Request,
    owns_socket: bool,
) -> Result<Box<Accepted>, Refusal> {
    validate(&request).map_err(|(problem, refusal)| {
        mount.count_refusal(
            request.client().address(),
            &Denial::new(Cause::Handshake, problem),
        );
        refusal
    })?;
    let on_upgrade = request.extensions_mut().remove::<OnUpgrade>();
    if on_upgrade.is_none() && !owns_socket {
        return Err(malformed("this connection cannot be upgraded"));
    }
    let (response, _) = fastwebsockets::upgrade::upgrade(&mut request)
        .map_err(|error| malformed(&error.to_string()))?;
    let mut headers = response.into_parts().0.headers;
    let offers = listener.0.compression.then(|| request.headers());
    let deflate = offers.and_then(extensions::agree_on_deflate);

    let mut accepted = Accepted::ask(listener, mount, request, deflate.is_some()).await?;
    headers.extend(deflate.map(|agreed| (header::SEC_WEBSOCKET_EXTENSIONS, agreed)));
    headers.extend(std::mem::take(&mut accepted.headers));
    (accepted.headers, accepted.on_upgrade) = (headers, on_upgrade);
    Ok(accepted)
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
