//! JSON Web Tokens, signed with a shared secret or by an identity provider. Needs the feature `jwt`.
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
//!
//! The cryptography is ring's, called directly. JWT libraries choose theirs for the whole process,
//! by cargo features that another crate of the same program could set against us.

mod compact;
mod date;
mod fetched;
mod jwk;
mod pem;
mod public;

use std::sync::Arc;

use parking_lot::RwLock;
use ring::hmac;
use serde::Serialize;
use serde::de::DeserializeOwned;

use compact::Compact;
pub use compact::{unverified_claims, with_sessions_of};
pub use date::{NumericDate, check_times};
use fetched::Fetched;
pub use fetched::KeySource;
pub use public::{KeyError, PublicKeys};

use crate::{AuthError, Cause, Denial, Secret};

/// What tokens are verified with: shared secrets or public keys, never both. Clones share their
/// keys, and replacing those leaves open connections as they are.
#[derive(Debug, Clone)]
pub struct Keyring(Arc<RwLock<Keys>>);

#[derive(Debug, Clone)]
enum Keys {
    /// The one that signs is first. `None` stands for one that anyone could know.
    Secrets(Arc<[Option<HmacKeys>]>),
    Public(PublicKeys),
    Fetched(Fetched),
}

/// A secret, made ready for each [`Algorithm`] in their order.
#[derive(Debug)]
struct HmacKeys([hmac::Key; 3]);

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

/// Why a token could not be made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the token cannot be signed: {0}")]
pub struct SignError(String);

impl Keyring {
    /// A keyring of one secret. One that is empty, or [is a public key](PublicKeys::resembles),
    /// signs and verifies nothing.
    pub fn new(secret: impl Into<Secret>) -> Self {
        Self::of(Keys::secrets([secret.into()]))
    }

    /// A keyring that verifies with these keys, and signs nothing.
    pub fn public(keys: PublicKeys) -> Self {
        Self::of(Keys::Public(keys))
    }

    /// A keyring that verifies with the keys of `source`, and signs nothing.
    ///
    /// They are fetched when first needed and every 5 minutes from then on, and kept while
    /// fetching fails. Tokens of an unknown key cause a fetch too: two at once, then one in 5 s.
    pub fn fetched(source: impl KeySource) -> Self {
        Self::of(Keys::Fetched(Fetched::new(Box::new(source))))
    }

    /// From now on signs with `current`, and verifies with it or any of `previous`.
    pub fn replace(&self, current: impl Into<Secret>, previous: impl IntoIterator<Item = Secret>) {
        *self.0.write() = Keys::secrets(std::iter::once(current.into()).chain(previous));
    }

    /// From now on uses the keys that `other` has now.
    pub fn replace_with(&self, other: &Self) {
        let keys = other.keys();
        *self.0.write() = keys;
    }

    /// Starts on [fetching](Self::fetched), so that the first client need not wait for it.
    ///
    /// # Panics
    ///
    /// If there are keys to fetch and no tokio runtime.
    pub fn prefetch(&self) {
        if let Keys::Fetched(fetched) = self.keys() {
            fetched.start();
        }
    }

    /// Makes a token of these claims.
    pub fn sign(&self, algorithm: Algorithm, claims: &impl Serialize) -> Result<String, SignError> {
        let Keys::Secrets(secrets) = self.keys() else {
            return Err(SignError("there is only a public key".into()));
        };
        let Some(Some(secret)) = secrets.first() else {
            return Err(SignError("the secret is empty, or a public key".into()));
        };
        let sign = |text: &str| hmac::sign(secret.key(algorithm), text.as_bytes());
        compact::write(algorithm.name(), claims, sign).map_err(|error| SignError(error.to_string()))
    }

    /// Does [`examine`](Self::examine) with the keys at hand, fetching none.
    pub fn verify<T: DeserializeOwned>(
        &self,
        token: &str,
        algorithms: &[Algorithm],
    ) -> Result<T, AuthError> {
        let token = Compact::read(token)?;
        self.keys().verify(&token, algorithms)?;
        Ok(token.claims()?)
    }

    /// The claims of a token that one of the keys has signed, or exactly why not.
    ///
    /// `algorithms` are those that a secret may be used with. A public key has one of its own.
    pub async fn examine<T: DeserializeOwned>(
        &self,
        token: &str,
        algorithms: &[Algorithm],
    ) -> Result<T, Denial> {
        let token = Compact::read(token)?;
        match self.keys() {
            Keys::Fetched(fetched) => fetched.verify_or_fetch(&token).await?,
            keys => keys.verify(&token, algorithms)?,
        }
        token.claims()
    }

    fn of(keys: Keys) -> Self {
        Self(Arc::new(RwLock::new(keys)))
    }

    fn keys(&self) -> Keys {
        self.0.read().clone()
    }
}

impl Keys {
    fn secrets(secrets: impl IntoIterator<Item = Secret>) -> Self {
        let is_secret =
            |it: &Secret| !it.expose().is_empty() && !PublicKeys::resembles(it.expose());
        let secrets = secrets.into_iter();
        Self::Secrets(
            secrets
                .map(|it| is_secret(&it).then(|| HmacKeys::new(&it)))
                .collect(),
        )
    }

    fn verify(&self, token: &Compact<'_>, algorithms: &[Algorithm]) -> Result<(), Denial> {
        let secrets = match self {
            Self::Secrets(secrets) => secrets,
            Self::Public(keys) => return keys.verify(token),
            Self::Fetched(fetched) => return fetched.verify(token),
        };
        let Some(algorithm) = algorithms.iter().find(|it| it.name() == token.algorithm()) else {
            return Err(token.wrong_algorithm(algorithms.iter().map(|it| it.name())));
        };
        let has_signed = |secret: &HmacKeys| {
            hmac::verify(secret.key(*algorithm), token.signed(), token.signature()).is_ok()
        };
        match secrets.iter().flatten().any(has_signed) {
            true => Ok(()),
            false => Err(Denial::new(
                Cause::Signature,
                "its signature does not match: it was made with another secret, or altered",
            )),
        }
    }
}

impl Algorithm {
    fn name(self) -> &'static str {
        match self {
            Self::Hs256 => "HS256",
            Self::Hs384 => "HS384",
            Self::Hs512 => "HS512",
        }
    }
}

impl HmacKeys {
    fn new(secret: &Secret) -> Self {
        let hashes = [hmac::HMAC_SHA256, hmac::HMAC_SHA384, hmac::HMAC_SHA512];
        Self(hashes.map(|hash| hmac::Key::new(hash, secret.expose().as_bytes())))
    }

    fn key(&self, algorithm: Algorithm) -> &hmac::Key {
        &self.0[algorithm as usize]
    }
}
