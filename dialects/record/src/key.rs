//! Ed25519 keys, and the protocol's variant of Ed25519ph.

use std::{fmt, io, str::FromStr};

use ed25519_dalek::{Signature, SigningKey, VerifyingKey};
use sha2::digest::{FixedOutput, HashMarker, Output, OutputSizeUser, Update, consts::U64};

use crate::ParseError;

const CONTEXT: &[u8] = b"Mosaic";

/// An Ed25519 public key: a user, a subkey or a connection's identity. Its text form is hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    /// Wraps the bytes without checking that they are a point on the curve.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The key as it appears on the wire.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The curve point, if it is canonically encoded and not of small order.
    pub(crate) fn point(&self) -> Option<Point> {
        // y >= 2^255 - 19, which the decoder would silently reduce.
        let overflows = self.0[0] >= 0xed
            && self.0[1..31].iter().all(|byte| *byte == 0xff)
            && self.0[31] & 0x7f == 0x7f;
        let key = VerifyingKey::from_bytes(&self.0).ok()?;
        (!overflows && !key.is_weak()).then_some(Point(key))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({self})")
    }
}

impl FromStr for PublicKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        ParseError::decode_hex(text, "a public key").map(Self)
    }
}

/// An Ed25519 private key, which signs records. `Debug` shows only its public half.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    /// Makes a new key from the operating system's randomness.
    pub fn generate() -> io::Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(io::Error::other)?;
        Ok(Self::from_bytes(seed))
    }

    /// Restores a key from its 32-byte seed (RFC 8032's private key).
    pub fn from_bytes(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The seed. Keep it secret.
    pub fn as_bytes(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, hash: [u8; 64]) -> [u8; 64] {
        self.0
            .sign_prehashed(Prehashed(hash), Some(CONTEXT))
            .expect("the context is shorter than 256 bytes")
            .to_bytes()
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(for {})", self.public())
    }
}

/// A public key that is fit to verify with.
#[derive(Clone, Copy)]
pub(crate) struct Point(VerifyingKey);

impl Point {
    pub(crate) fn verifies(&self, hash: [u8; 64], signature: &[u8; 64]) -> bool {
        let signature = Signature::from_bytes(signature);
        self.0
            .verify_prehashed_strict(Prehashed(hash), Some(CONTEXT), &signature)
            .is_ok()
    }
}

/// Hands a finished BLAKE3 hash to Ed25519ph, which expects to finish a SHA-512 itself.
struct Prehashed([u8; 64]);

impl Default for Prehashed {
    fn default() -> Self {
        Self([0; 64])
    }
}

impl HashMarker for Prehashed {}

impl OutputSizeUser for Prehashed {
    type OutputSize = U64;
}

impl Update for Prehashed {
    fn update(&mut self, _: &[u8]) {}
}

impl FixedOutput for Prehashed {
    fn finalize_into(self, out: &mut Output<Self>) {
        out.copy_from_slice(&self.0);
    }
}
