//! A token's three parts, by RFC 7515.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Cause, Denial, Principal};

/// A token whose signature has yet to be checked.
pub(super) struct Compact<'a> {
    header: Header,
    /// The first two parts, with the dot between them.
    signed: &'a str,
    payload: &'a str,
    signature: Vec<u8>,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<IgnoredAny>,
}

/// The claims of a token that **anyone may have made**.
pub fn unverified_claims<T: DeserializeOwned>(token: &str) -> Option<T> {
    Compact::read(token).ok()?.claims().ok()
}

/// Makes `principal` answer to the `jti` and `session_id` of the token that admitted it, when a
/// [session is revoked](crate::Revocation::with_session). A session that it has stays its name.
///
/// The token is not verified, so this serves for one that only a backend could check.
pub fn with_sessions_of(token: &str, principal: Principal) -> Principal {
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Names {
        jti: Value,
        session_id: Value,
    }

    // The other parts were read when the token was checked.
    let read = || read_claims(token.split_once('.')?.1.rsplit_once('.')?.0).ok();
    let Names { jti, session_id } = read().unwrap_or_default();
    let claimed = [jti, session_id].into_iter().filter_map(|name| match name {
        Value::String(text) if !text.is_empty() => Some(text),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    });
    let own = principal.session().map(str::to_owned);
    claimed.chain(own).fold(principal, Principal::with_session)
}

pub(super) fn write<S: AsRef<[u8]>>(
    algorithm: &str,
    claims: &impl Serialize,
    sign: impl FnOnce(&str) -> S,
) -> serde_json::Result<String> {
    let header = URL_SAFE_NO_PAD.encode(format!(r#"{{"typ":"JWT","alg":"{algorithm}"}}"#));
    let payload = URL_SAFE_NO_PAD.encode(serde_json::to_vec(claims)?);
    let signed = format!("{header}.{payload}");
    let signature = URL_SAFE_NO_PAD.encode(sign(&signed));
    Ok(format!("{signed}.{signature}"))
}

impl<'a> Compact<'a> {
    pub(super) fn read(token: &'a str) -> Result<Self, Denial> {
        let malformed = |problem| Denial::new(Cause::Malformed, format!("it is no JWT: {problem}"));
        let mut parts = token.split('.');
        let [Some(header), Some(payload), Some(signature), None] = [(); 4].map(|()| parts.next())
        else {
            return Err(malformed("it does not have three parts"));
        };
        // The first test is far quicker, and clears every sound token.
        let is_graphic = (token.bytes()).fold(true, |all, byte| all & byte.is_ascii_graphic());
        if !is_graphic && token.contains(char::is_whitespace) {
            return Err(malformed("it holds a space or a line end"));
        }
        let header = URL_SAFE_NO_PAD.decode(header).ok();
        let header = header.and_then(|json| serde_json::from_slice::<Header>(&json).ok());
        let header = header.ok_or_else(|| malformed("its header is not JSON with an `alg`"))?;
        if header.crit.is_some() {
            return Err(malformed("its header demands an extension, by `crit`"));
        }
        Ok(Self {
            header,
            signed: &token[..token.len() - signature.len() - 1],
            payload,
            signature: (URL_SAFE_NO_PAD.decode(signature))
                .map_err(|_| malformed("its signature is not base64url without padding"))?,
        })
    }

    pub(super) fn algorithm(&self) -> &str {
        match self.header.alg.as_str() {
            // Its newer name, by RFC 9864.
            "Ed25519" => "EdDSA",
            name => name,
        }
    }

    pub(super) fn key_id(&self) -> Option<&str> {
        self.header.kid.as_deref()
    }

    pub(super) fn signed(&self) -> &[u8] {
        self.signed.as_bytes()
    }

    pub(super) fn signature(&self) -> &[u8] {
        &self.signature
    }

    pub(super) fn claims<T: DeserializeOwned>(&self) -> Result<T, Denial> {
        read_claims(self.payload)
    }

    pub(super) fn wrong_algorithm(&self, wanted: impl Iterator<Item = &'static str>) -> Denial {
        let mut wanted: Vec<_> = wanted.collect();
        wanted.sort_unstable();
        wanted.dedup();
        let (given, wanted) = (self.algorithm(), wanted.join(" or "));
        let detail = format!("its algorithm is `{given:.20}`, and the key is for {wanted}");
        Denial::new(Cause::Algorithm, detail)
    }
}

fn read_claims<T: DeserializeOwned>(payload: &str) -> Result<T, Denial> {
    let json = URL_SAFE_NO_PAD.decode(payload).unwrap_or_default();
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(Denial::new(
            Cause::Malformed,
            "its claims are not a JSON object",
        ));
    }
    serde_json::from_slice(&json)
        .map_err(|error| Denial::new(Cause::Claims, format!("its claims do not fit: {error}")))
}
