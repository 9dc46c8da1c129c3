//! Public keys as JSON, by RFC 7517.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde_json::Value;

use super::public::{Curve, KeyError, PublicKey};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: String,
    n: String,
    e: String,
    x: String,
    y: String,
}

/// A set is refused only if it has keys and none can be used.
pub(super) fn read(text: &str) -> Result<Vec<PublicKey>, KeyError> {
    let json: Value = serde_json::from_str(text).map_err(|_| KeyError("it is not valid JSON"))?;
    let listed = json["keys"].as_array().map(Vec::as_slice);
    let (mut keys, mut problem) = (Vec::new(), None);
    for json in listed.unwrap_or(std::slice::from_ref(&json)) {
        let jwk = Jwk::deserialize(json).map_err(|_| KeyError::UNSUPPORTED);
        match jwk.and_then(Jwk::into_key) {
            Ok(key) => keys.push(key),
            Err(error) => problem = Some(error),
        }
    }
    problem.filter(|_| keys.is_empty()).map_or(Ok(keys), Err)
}

impl Jwk {
    fn into_key(self) -> Result<PublicKey, KeyError> {
        let verifies = self.purpose.is_none_or(|purpose| purpose == "sig")
            && (self.key_ops).is_none_or(|ops| ops.iter().any(|op| op == "verify"));
        let point = || Ok([vec![4], bytes(&self.x)?, bytes(&self.y)?].concat());
        let mut key = match (self.kty.as_str(), self.crv.as_str()) {
            ("RSA", _) => PublicKey::rsa(&bytes(&self.n)?, &bytes(&self.e)?, self.alg.as_deref()),
            ("EC", "P-256") => PublicKey::on_curve(Curve::P256, point()?),
            ("EC", "P-384") => PublicKey::on_curve(Curve::P384, point()?),
            ("OKP", "Ed25519") => PublicKey::on_curve(Curve::Ed25519, bytes(&self.x)?),
            ("", _) => Err(KeyError(
                "expected a JWKS, with a list of `keys` that each have a `kty`",
            )),
            _ => Err(KeyError::UNSUPPORTED),
        }?;
        if !verifies
            || self
                .alg
                .is_some_and(|alg| alg != key.algorithm && alg != self.crv)
        {
            return Err(KeyError::UNSUPPORTED);
        }
        key.id = self.kid;
        Ok(key)
    }
}

fn bytes(text: &str) -> Result<Vec<u8>, KeyError> {
    let decoded = URL_SAFE_NO_PAD.decode(text.trim_end_matches('='));
    decoded.map_err(|_| KeyError("a key's numbers are not in base64url"))
}
