//! Reading a request's body.

use isogloss_core::http::{BodyError, Request, RequestExt, StatusCode, header};
use serde::de::DeserializeOwned;

use super::Failure;

const MAX_JSON_BYTES: usize = 64 * 1024;

pub(crate) async fn read(mut request: Request, limit: usize) -> Result<Vec<u8>, Failure> {
    let encoding = request.header(header::CONTENT_ENCODING);
    if encoding.is_some_and(|encoding| !encoding.eq_ignore_ascii_case("identity")) {
        let problem = "send the body uncompressed, with no Content-Encoding";
        return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, problem));
    }
    match request.body_mut().read(limit).await {
        Ok(body) => Ok(body),
        Err(error @ BodyError::TooLarge(_)) => {
            Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, error))
        }
        Err(error @ BodyError::Stalled) => Err(Failure::new(StatusCode::REQUEST_TIMEOUT, error)),
        Err(error) => Err(Failure::bad_request(error)),
    }
}

/// A small JSON body, whatever its content type.
pub(crate) async fn json<T: DeserializeOwned>(request: Request) -> Result<T, Failure> {
    read_json(request, MAX_JSON_BYTES).await
}

/// Reads a JSON object of at most `limit` bytes, whatever the content type.
pub async fn read_json<T: DeserializeOwned>(request: Request, limit: usize) -> Result<T, Failure> {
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
