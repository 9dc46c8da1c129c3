//! JSON Web Tokens that are signed with a shared secret. Needs the feature `jwt`.
//!
//! Only signatures are checked here. What the claims mean is for a dialect to say.
//!
//! ```
//! # use std::collections::HashMap;
//! use isogloss_core::jwt::{Algorithm, Keyring};
//!
//! let keys = Keyring::new("the old secret");
//! let token = keys.sign(Algorithm::Hs256, &HashMap::from([("sub", "alice")]))?;
//!
//! keys.replace("the new secret", ["the old secret".into()]);
//! let claims: HashMap<String, String> = keys.verify(&token, &[Algorithm::Hs256])?;
//! assert_eq!(claims["sub"], "alice");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jsonwebtoken::{DecodingKey, EncodingKey, Header, Validation};
use parking_lot::RwLock;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{AuthError, Secret};

/// The secret that signs tokens, and earlier ones that still verify. Clones share their secrets.
#[derive(Debug, Clone)]
pub struct Keyring(Arc<RwLock<Arc<[Secret]>>>);

/// HMAC with a hash of the SHA-2 family.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// SHA-256.
    Hs256,
    /// SHA-384.
    Hs384,
    /// SHA-512.
    Hs512,
}

/// The time in a claim such as `iat`: seconds since 1970, whole or to the microsecond.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NumericDate {
    micros: u64,
}

/// Why a token could not be made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the token cannot be signed: {0}")]
pub struct SignError(String);

impl Keyring {
    /// A keyring of one secret. An empty secret signs and verifies nothing.
    pub fn new(secret: impl Into<Secret>) -> Self {
        Self(Arc::new(RwLock::new([secret.into()].into())))
    }

    /// From now on signs with `current`, and verifies with it or any of `previous`. Connections
    /// that are open stay open.
    pub fn replace(&self, current: impl Into<Secret>, previous: impl IntoIterator<Item = Secret>) {
        *self.0.write() = std::iter::once(current.into()).chain(previous).collect();
    }

    /// Makes a token of these claims.
    pub fn sign(&self, algorithm: Algorithm, claims: &impl Serialize) -> Result<String, SignError> {
        EncodingKey::from_secret(self.secrets()[0].expose().as_bytes())
            .and_then(|key| jsonwebtoken::encode(&Header::new(algorithm.id()), claims, &key))
            .map_err(|error| SignError(error.to_string()))
    }

    /// The claims of a token that one of the secrets has signed with one of `algorithms`.
    pub fn verify<T: DeserializeOwned>(
        &self,
        token: &str,
        algorithms: &[Algorithm],
    ) -> Result<T, AuthError> {
        let signature_only = Validation {
            algorithms: algorithms.iter().map(|name| name.id()).collect(),
            required_spec_claims: HashSet::new(),
            validate_exp: false,
            validate_aud: false,
            ..Validation::default()
        };
        let secrets = self.secrets();
        let verified = secrets.iter().find_map(|secret| {
            let key = DecodingKey::from_secret(secret.expose().as_bytes()).ok()?;
            jsonwebtoken::decode(token, &key, &signature_only).ok()
        });
        verified.map(|data| data.claims).ok_or(AuthError::Invalid)
    }

    fn secrets(&self) -> Arc<[Secret]> {
        Arc::clone(&self.0.read())
    }
}

impl Algorithm {
    fn id(self) -> jsonwebtoken::Algorithm {
        match self {
            Self::Hs256 => jsonwebtoken::Algorithm::HS256,
            Self::Hs384 => jsonwebtoken::Algorithm::HS384,
            Self::Hs512 => jsonwebtoken::Algorithm::HS512,
        }
    }
}

impl NumericDate {
    /// The end of the year 9999. Later times count as this one, so that none overflows.
    const MAX_MICROS: u64 = 253_402_300_799_000_000;

    /// The present. Its fraction of a second tells a new token from one revoked in the same second.
    pub fn now() -> Self {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
        Self { micros: 0 }.after(since_epoch.unwrap_or_default())
    }

    /// The time that is `duration` later.
    pub fn after(self, duration: Duration) -> Self {
        let micros = u128::from(self.micros) + duration.as_micros();
        let micros = micros.min(Self::MAX_MICROS.into()) as u64;
        Self { micros }
    }
}

impl From<NumericDate> for SystemTime {
    fn from(date: NumericDate) -> Self {
        UNIX_EPOCH + Duration::from_micros(date.micros)
    }
}

impl Serialize for NumericDate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.micros as f64 / 1e6)
    }
}

impl<'de> Deserialize<'de> for NumericDate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let seconds = f64::deserialize(deserializer)?;
        if seconds < 0.0 {
            return Err(de::Error::custom("a time before 1970"));
        }
        let micros = ((seconds * 1e6).round() as u64).min(Self::MAX_MICROS);
        Ok(Self { micros })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn accepts(keys: &Keyring, token: &str) -> bool {
        keys.verify::<Value>(token, &[Algorithm::Hs256]).is_ok()
    }

    #[test]
    fn an_earlier_secret_verifies_until_it_is_dropped() {
        let keys = Keyring::new("one");
        let old = keys.sign(Algorithm::Hs256, &json!({})).unwrap();
        keys.clone().replace("two", ["one".into()]);
        let new = keys.sign(Algorithm::Hs256, &json!({})).unwrap();
        assert!(accepts(&keys, &old) && accepts(&keys, &new));
        keys.replace("two", []);
        assert!(!accepts(&keys, &old) && accepts(&keys, &new));
    }

    #[test]
    fn refuses_other_algorithms_and_empty_secrets() {
        let keys = Keyring::new("one");
        let stronger = keys.sign(Algorithm::Hs512, &json!({})).unwrap();
        assert!(!accepts(&keys, &stronger));
        // The header is {"alg":"none"}.
        assert!(!accepts(&keys, "eyJhbGciOiJub25lIn0.e30."));
        assert!(Keyring::new("").sign(Algorithm::Hs256, &json!({})).is_err());
    }

    #[test]
    fn no_date_overflows() {
        let far: NumericDate = serde_json::from_str("1e300").unwrap();
        assert!(SystemTime::from(far.after(Duration::MAX)) > SystemTime::now());
        assert!(serde_json::from_str::<NumericDate>("-1").is_err());
    }
}
