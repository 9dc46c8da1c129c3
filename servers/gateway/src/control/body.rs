//! Reading a request's body, or getting rid of it.

use std::time::Duration;

use hyper::body::Body as _;
use isogloss_core::http::{Body, BodyError, Request, RequestExt, StatusCode, header};
use serde::de::DeserializeOwned;

use super::Failure;

/// How much of an oversize body is thrown away, and for how long, before the connection is cut.
const DISCARD_BYTES: usize = 1 << 30;
const DISCARD_TIME: Duration = Duration::from_secs(30);

const MAX_JSON_BYTES: usize = 64 * 1024;

pub(crate) async fn read(mut request: Request, limit: usize) -> Result<Vec<u8>, Failure> {
    let encoding = request.header(header::CONTENT_ENCODING);
    if encoding.is_some_and(|encoding| !encoding.eq_ignore_ascii_case("identity")) {
        discard(request, DISCARD_BYTES);
        let problem = "send the body uncompressed, with no Content-Encoding";
        return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, problem));
    }
    let too_large = || Failure::new(StatusCode::PAYLOAD_TOO_LARGE, BodyError::TooLarge(limit));
    if request.body().size_hint().lower() > limit as u64 {
        discard(request, DISCARD_BYTES);
        return Err(too_large());
    }
    match request.body_mut().read(limit).await {
        Ok(body) => Ok(body),
        Err(BodyError::TooLarge(_)) => {
            tokio::spawn(drain(request.into_body(), DISCARD_BYTES));
            Err(too_large())
        }
        Err(error @ BodyError::Stalled) => Err(Failure::new(StatusCode::REQUEST_TIMEOUT, error)),
        Err(error) => Err(Failure::bad_request(error)),
    }
}

/// A small JSON body, whatever its content type.
pub(crate) async fn json<T: DeserializeOwned>(request: Request) -> Result<T, Failure> {
    json_within(request, MAX_JSON_BYTES).await
}

pub(crate) async fn json_within<T: DeserializeOwned>(
    request: Request,
    limit: usize,
) -> Result<T, Failure> {
    let body = read(request, limit).await?;
    let text = crate::text::decode(&body).map_err(Failure::bad_request)?;
    if !text.trim_start().starts_with('{') {
        return Err(Failure::bad_request("expected a JSON object"));
    }
    let mut json = serde_json::Deserializer::from_str(&text);
    let value = serde_path_to_error::deserialize(&mut json).map_err(Failure::bad_request)?;
    json.end().map_err(Failure::bad_request)?;
    Ok(value)
}

/// Takes an unread body off the wire. Most clients read no answer until they have sent it all,
/// and closing the connection under them would show a reset in the answer's place.
pub(super) fn discard(request: Request, limit: usize) {
    // A client that waits for `100 Continue` sends nothing unless the body is asked for.
    if !request.body().is_end_stream() && !request.headers().contains_key(header::EXPECT) {
        tokio::spawn(drain(request.into_body(), limit));
    }
}

async fn drain(mut body: Body, limit: usize) {
    let to_the_end = async {
        let mut taken = 0;
        while taken <= limit
            && let Ok(Some(piece)) = body.next().await
        {
            taken += piece.len();
        }
    };
    drop(tokio::time::timeout(DISCARD_TIME, to_the_end).await);
}
