//! Public keys, each with the one algorithm that it verifies.

use std::sync::Arc;

use ring::signature::{self, RsaParameters, VerificationAlgorithm};
use ring::signature::{RsaPublicKeyComponents, UnparsedPublicKey};

use super::{Compact, jwk, pem};
use crate::{Cause, Denial};

/// A token that names no key is tried with each, so there may be only so many.
const MAX_KEYS: usize = 100;

/// The first is for a key that names none.
const RSA: [(&str, &RsaParameters); 6] = [
    ("RS256", &signature::RSA_PKCS1_2048_8192_SHA256),
    ("RS384", &signature::RSA_PKCS1_2048_8192_SHA384),
    ("RS512", &signature::RSA_PKCS1_2048_8192_SHA512),
    ("PS256", &signature::RSA_PSS_2048_8192_SHA256),
    ("PS384", &signature::RSA_PSS_2048_8192_SHA384),
    ("PS512", &signature::RSA_PSS_2048_8192_SHA512),
];

/// The keys with which an identity provider's tokens are verified. Cloning is cheap.
///
/// The key decides the algorithm: ES256 for P-256, ES384 for P-384, EdDSA for Ed25519, and RS256
/// for RSA of 2,048 to 8,192 bits, unless its JWK's `alg` is RS384, RS512, PS256, PS384 or PS512.
#[derive(Debug, Clone)]
pub struct PublicKeys(Arc<[PublicKey]>);

/// Why text gives no [`PublicKeys`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(pub(super) &'static str);

#[derive(Debug)]
pub(super) struct PublicKey {
    /// A key without one is tried for every token.
    pub(super) id: Option<String>,
    pub(super) algorithm: &'static str,
    material: Material,
}

#[derive(Debug)]
enum Material {
    Rsa(RsaPublicKeyComponents<Vec<u8>>, &'static RsaParameters),
    Point(UnparsedPublicKey<Vec<u8>>),
}

#[derive(Clone, Copy)]
pub(super) enum Curve {
    P256,
    P384,
    Ed25519,
}

impl PublicKeys {
    /// Reads up to 100 keys: public keys or certificates in PEM form, a JWKS, or a lone JWK. Of a
    /// JWKS, the keys that are of another kind or not for signatures are passed over.
    pub fn parse(text: &str) -> Result<Self, KeyError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let keys = match text.starts_with('{') {
            true => jwk::read(text)?,
            false => pem::read(text)?,
        };
        match keys.len() {
            0 => Err(KeyError("it holds no key")),
            1..=MAX_KEYS => Ok(Self(keys.into())),
            _ => Err(KeyError("it holds more than 100 keys")),
        }
    }

    /// Whether `text` looks like a public key, usable or not. As a secret it would let anyone sign.
    pub fn resembles(text: &str) -> bool {
        let marks = [
            "PUBLIC KEY-----",
            "CERTIFICATE-----",
            "ssh-rsa ",
            "ssh-ed25519 ",
            "ecdsa-sha2-",
        ];
        marks.iter().any(|mark| text.contains(mark)) || Self::parse(text).is_ok()
    }

    pub(super) fn verify(&self, token: &Compact<'_>) -> Result<(), Denial> {
        let is_named = |key: &&PublicKey| {
            (key.id.as_deref().zip(token.key_id())).is_none_or(|(id, named)| id == named)
        };
        let named = self.0.iter().filter(is_named);
        let mut suited = (named
            .clone()
            .filter(|key| key.algorithm == token.algorithm()))
        .peekable();
        if !is_asymmetric(token) {
            Err(token.wrong_algorithm(self.0.iter().map(|key| key.algorithm)))
        } else if named.clone().next().is_none() {
            let id = token.key_id().unwrap_or_default();
            Err(Denial::new(
                Cause::UnknownKey,
                format!("no key has its `kid`, `{id:.64}`"),
            ))
        } else if suited.peek().is_none() {
            Err(token.wrong_algorithm(named.map(|key| key.algorithm)))
        } else if suited.any(|key| key.has_signed(token)) {
            Ok(())
        } else {
            let detail = "its signature does not match: it was made with another key, or altered";
            Err(Denial::new(Cause::Signature, detail))
        }
    }
}

/// Whether any public key at all could have signed it.
pub(super) fn is_asymmetric(token: &Compact<'_>) -> bool {
    let name = token.algorithm();
    matches!(name, "ES256" | "ES384" | "EdDSA") || RSA.iter().any(|(rsa, _)| *rsa == name)
}

impl PublicKey {
    pub(super) fn rsa(n: &[u8], e: &[u8], algorithm: Option<&str>) -> Result<Self, KeyError> {
        let [n, e] = [n, e].map(|number| {
            let digits = number.iter().skip_while(|byte| **byte == 0);
            digits.copied().collect::<Vec<_>>()
        });
        if !(2048..=8192).contains(&(n.len() * 8)) {
            return Err(KeyError("an RSA key must have 2,048 to 8,192 bits"));
        }
        let is_named = |(name, _): &(&str, _)| algorithm.is_none_or(|named| named == *name);
        let (algorithm, parameters) = RSA
            .into_iter()
            .find(is_named)
            .ok_or(KeyError::UNSUPPORTED)?;
        Ok(Self {
            id: None,
            algorithm,
            material: Material::Rsa(RsaPublicKeyComponents { n, e }, parameters),
        })
    }

    /// `point` is uncompressed, as in SEC 1, on the curves of ECDSA.
    pub(super) fn on_curve(curve: Curve, point: Vec<u8>) -> Result<Self, KeyError> {
        let (algorithm, bytes, verifier): (_, _, &'static dyn VerificationAlgorithm) = match curve {
            Curve::P256 => ("ES256", 65, &signature::ECDSA_P256_SHA256_FIXED),
            Curve::P384 => ("ES384", 97, &signature::ECDSA_P384_SHA384_FIXED),
            Curve::Ed25519 => ("EdDSA", 32, &signature::ED25519),
        };
        if point.len() != bytes {
            return Err(KeyError(
                "a key's point is compressed, or of the wrong length",
            ));
        }
        Ok(Self {
            id: None,
            algorithm,
            material: Material::Point(UnparsedPublicKey::new(verifier, point)),
        })
    }

    fn has_signed(&self, token: &Compact<'_>) -> bool {
        let (signed, signature) = (token.signed(), token.signature());
        match &self.material {
            Material::Rsa(key, parameters) => key.verify(parameters, signed, signature).is_ok(),
            Material::Point(key) => key.verify(signed, signature).is_ok(),
        }
    }
}

impl KeyError {
    pub(super) const UNSUPPORTED: Self =
        Self("expected a key for signatures: RSA, P-256, P-384 or Ed25519");
}
