//! Reading a request's body.

use isogloss_core::http::{BodyError, Request, RequestExt, StatusCode, header};
use serde::de::DeserializeOwned;

use super::Failure;

const MAX_JSON_BYTES: usize = 64 * 1024;

pub(super) fn check_encoding(request: &Request) -> Result<(), Failure> {
    let encoding = request.header(header::CONTENT_ENCODING);
    if encoding.is_some_and(|encoding| !encoding.eq_ignore_ascii_case("identity")) {
        let problem = "send the body uncompressed, with no Content-Encoding";
        return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, problem));
    }
    Ok(())
}

pub(super) fn refusal(error: BodyError) -> Failure {
    match error {
        BodyError::TooLarge(_) => Failure::new(StatusCode::PAYLOAD_TOO_LARGE, error),
        BodyError::Stalled => Failure::new(StatusCode::REQUEST_TIMEOUT, error),
        _ => Failure::bad_request(error),
    }
}

/// A small JSON body, whatever its content type.
pub(crate) async fn json<T: DeserializeOwned>(request: Request) -> Result<T, Failure> {
    read_json(request, MAX_JSON_BYTES).await
}

/// Reads a JSON object of at most `limit` bytes, whatever the content type.
pub async fn read_json<T: DeserializeOwned>(
    mut request: Request,
    limit: usize,
) -> Result<T, Failure> {
    check_encoding(&request)?;
    let body = request.body_mut().read(limit).await.map_err(refusal)?;
    let text = crate::text::decode(&body).map_err(Failure::bad_request)?;
    if !text.trim_start().starts_with('{') {
        return Err(Failure::bad_request("expected a JSON object"));
    }
    let mut json = serde_json::Deserializer::from_str(&text);
    let value = serde_path_to_error::deserialize(&mut json).map_err(Failure::bad_request)?;
    json.end().map_err(Failure::bad_request)?;
    Ok(value)
}
