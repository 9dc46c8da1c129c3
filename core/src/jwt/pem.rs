//! Public keys as OpenSSL writes them. Only the way to a key's numbers is read, and ring checks those.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::public::{Curve, KeyError, PublicKey};

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const SEQUENCE: u8 = 0x30;
const CERTIFICATE_VERSION: u8 = 0xa0;

/// What an `AlgorithmIdentifier` holds, for each kind of key.
const RSA: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01\x05\x00";
const P256: &[u8] = b"\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";
const P384: &[u8] = b"\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x05\x2b\x81\x04\x00\x22";
const ED25519: &[u8] = b"\x06\x03\x2b\x65\x70";

const DAMAGED: KeyError = KeyError("expected a public key or a certificate in PEM form, or a JWKS");

/// Text with no `BEGIN` line is taken for a public key's base64, as some providers show it.
pub(super) fn read(text: &str) -> Result<Vec<PublicKey>, KeyError> {
    let Some((_, blocks)) = text.split_once("-----BEGIN ") else {
        return Ok(vec![key_info(Der(&decode(text)?))?]);
    };
    blocks.split("-----BEGIN ").map(block).collect()
}

fn block(text: &str) -> Result<PublicKey, KeyError> {
    let (label, rest) = text.split_once("-----").ok_or(DAMAGED)?;
    if label.ends_with("PRIVATE KEY") {
        return Err(KeyError(
            "it holds a private key; `openssl pkey -pubout` gives the public one",
        ));
    }
    let bytes = decode(rest.split_once("-----END ").ok_or(DAMAGED)?.0)?;
    match label {
        "PUBLIC KEY" => key_info(Der(&bytes)),
        "RSA PUBLIC KEY" => rsa(Der(&bytes)),
        "CERTIFICATE" => certificate(Der(&bytes)),
        _ => Err(DAMAGED),
    }
}

fn decode(text: &str) -> Result<Vec<u8>, KeyError> {
    let joined: String = text.split_whitespace().collect();
    STANDARD.decode(joined).map_err(|_| DAMAGED)
}

fn certificate(mut der: Der<'_>) -> Result<PublicKey, KeyError> {
    let mut fields = der.take(SEQUENCE)?.take(SEQUENCE)?;
    if fields.0.first() == Some(&CERTIFICATE_VERSION) {
        fields.take(CERTIFICATE_VERSION)?;
    }
    // The serial number, signature algorithm, issuer, validity and subject.
    for tag in [INTEGER, SEQUENCE, SEQUENCE, SEQUENCE, SEQUENCE] {
        fields.take(tag)?;
    }
    key_info(fields)
}

fn key_info(mut der: Der<'_>) -> Result<PublicKey, KeyError> {
    let mut info = der.take(SEQUENCE)?;
    let kind = info.take(SEQUENCE)?.0;
    let key = info.take(BIT_STRING)?.0.strip_prefix(&[0]).ok_or(DAMAGED)?;
    match kind {
        RSA => rsa(Der(key)),
        P256 => PublicKey::on_curve(Curve::P256, key.into()),
        P384 => PublicKey::on_curve(Curve::P384, key.into()),
        ED25519 => PublicKey::on_curve(Curve::Ed25519, key.into()),
        _ => Err(KeyError::UNSUPPORTED),
    }
}

fn rsa(mut der: Der<'_>) -> Result<PublicKey, KeyError> {
    let mut numbers = der.take(SEQUENCE)?;
    PublicKey::rsa(numbers.take(INTEGER)?.0, numbers.take(INTEGER)?.0, None)
}

struct Der<'a>(&'a [u8]);

impl Der<'_> {
    /// The content of the next element, which must have this tag.
    fn take(&mut self, tag: u8) -> Result<Self, KeyError> {
        let (length, rest) = match *self.0.strip_prefix(&[tag]).ok_or(DAMAGED)? {
            [length @ ..=0x7f, ref rest @ ..] | [0x81, length, ref rest @ ..] => {
                (length.into(), rest)
            }
            [0x82, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]), rest),
            _ => return Err(DAMAGED),
        };
        let (content, rest) = rest.split_at_checked(length.into()).ok_or(DAMAGED)?;
        self.0 = rest;
        Ok(Self(content))
    }
}
