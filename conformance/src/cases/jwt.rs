//! The tokens of the dialects that take JWTs.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, EncodingKey, Header};

use super::prelude::*;

pub(super) fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

pub(super) fn sign(
    cx: &Context,
    algorithm: Algorithm,
    secret: &str,
    claims: &Value,
) -> Verdict<String> {
    let token = EncodingKey::from_secret(secret.as_bytes())
        .and_then(|key| jsonwebtoken::encode(&Header::new(algorithm), claims, &key))
        .map_err(|error| skip(format!("the target's secret cannot sign a token: {error}")))?;
    cx.net.transcript.conceal(&token);
    cx.net
        .transcript
        .note(format_args!("signed a token for {claims}"));
    Ok(token)
}

/// Signed, but with a key that no server has.
pub(super) fn forged(cx: &Context, algorithm: Algorithm, claims: &Value) -> Verdict<String> {
    sign(cx, algorithm, &hex::encode(random::<32>()), claims)
}

pub(super) fn unsigned(claims: &Value) -> String {
    let part = |json: &Value| BASE64_URL_SAFE_NO_PAD.encode(json.to_string());
    format!(
        "{}.{}.",
        part(&json!({"alg": "none", "typ": "JWT"})),
        part(claims)
    )
}
