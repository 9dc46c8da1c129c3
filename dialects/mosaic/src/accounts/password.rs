//! Hashing passwords, off the I/O threads.

use std::fmt;
use std::str::FromStr;

use argon2::{Algorithm, Argon2, Params, PasswordHasher, PasswordVerifier};
use tokio::sync::Semaphore;

use crate::SetupError;

/// An Argon2 hash of a password, as a PHC string: `$argon2id$v=19$...`. It is hidden from `Debug`.
#[derive(Clone, PartialEq, Eq)]
pub struct PasswordHash(String);

impl PasswordHash {
    /// Hashes `password` with Argon2id and a random salt. This blocks for some tens of milliseconds.
    ///
    /// # Panics
    ///
    /// If the system has no random source.
    pub fn new(password: &str) -> Self {
        let hash: argon2::PasswordHash = Argon2::default()
            .hash_password(password.as_bytes())
            .expect("the system has a random source");
        Self(hash.to_string())
    }

    /// Whether this is a hash of `password`. It blocks as long as hashing does.
    pub fn matches(&self, password: &str) -> bool {
        let verify = |hash| Argon2::default().verify_password(password.as_bytes(), &hash);
        argon2::PasswordHash::new(&self.0).is_ok_and(|hash| verify(hash).is_ok())
    }

    /// The PHC string, which [`str::parse`] reads back.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for PasswordHash {
    type Err = SetupError;

    fn from_str(text: &str) -> Result<Self, SetupError> {
        let is_usable = argon2::PasswordHash::new(text).is_ok_and(|hash| {
            Algorithm::new(hash.algorithm.as_str()).is_ok()
                && Params::try_from(&hash).is_ok()
                && hash.hash.is_some()
        });
        is_usable
            .then(|| Self(text.into()))
            .ok_or(SetupError::PasswordHash)
    }
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PasswordHash(..)")
    }
}

pub(super) async fn hash(password: String) -> Option<PasswordHash> {
    in_turn(move || PasswordHash::new(&password)).await
}

/// With no hash it takes as long to say no, so that timing does not tell which names exist.
pub(super) async fn verify(hash: Option<PasswordHash>, password: String) -> bool {
    let check = move || match hash {
        Some(hash) => hash.matches(&password),
        None => {
            std::hint::black_box(PasswordHash::new(&password));
            false
        }
    };
    in_turn(check).await == Some(true)
}

/// A hash takes a core and 19 MiB, so a crowd of logins must queue.
async fn in_turn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    static TURNS: Semaphore = Semaphore::const_new(2);
    let turn = TURNS.acquire().await.ok()?;
    let job = tokio::task::spawn_blocking(move || (work(), turn).0);
    job.await.ok()
}
