//! Key files: PKCS #8 in PEM form, as `openssl genpkey -algorithm ed25519` writes them too.

use std::io::{Write, stdout};
use std::path::Path;

use anyhow::{Context, Result};
use isogloss_kit::files;
use isogloss_record::SecretKey;
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};

use super::backup::temporary_beside;

/// The DER of an Ed25519 private key is these two parts and the seed (RFC 8410). The first differs
/// where the public key follows.
const LENGTH_AND_VERSION: &[u8] = b"\x30\x2e\x02\x01\x00";
const ALGORITHM: &[u8] = b"\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(super) fn generate(path: &Path) -> Result<()> {
    let key = SecretKey::generate()?;
    let write = || {
        let mut file = temporary_beside(path)?;
        file.write_all(
            rcgen::KeyPair::try_from(&der(&key))?
                .serialize_pem()
                .as_bytes(),
        )?;
        file.as_file().sync_all()?;
        anyhow::Ok(
            file.persist_noclobber(path)
                .map_err(|failure| failure.error)?,
        )
    };
    write().with_context(|| format!("cannot create {}", path.display()))?;
    Ok(writeln!(stdout(), "{}", key.public())?)
}

pub(super) fn read(path: &Path) -> Result<SecretKey> {
    let pem = files::read_secret(path).context("--key")?;
    // The parser's own error can quote the key.
    let der = PrivatePkcs8KeyDer::from_pem_slice(pem.expose().as_bytes()).ok();
    let seed = der.and_then(|der| {
        let rest = der.secret_pkcs8_der().get(LENGTH_AND_VERSION.len()..)?;
        rest.strip_prefix(ALGORITHM)?.first_chunk().copied()
    });
    seed.map(SecretKey::from_bytes).with_context(|| {
        format!(
            "{} holds no Ed25519 key in PEM form; `isogloss record keygen` makes one",
            path.display()
        )
    })
}

/// A self-signed certificate, by which a connection shows that it holds `key`.
pub(super) fn identity(key: &SecretKey) -> Result<(Vec<u8>, Vec<u8>)> {
    let der = der(key);
    let pair = rcgen::KeyPair::try_from(&der)?;
    let certificate = rcgen::CertificateParams::default().self_signed(&pair)?;
    Ok((certificate.der().to_vec(), der.secret_pkcs8_der().into()))
}

fn der(key: &SecretKey) -> PrivatePkcs8KeyDer<'static> {
    [LENGTH_AND_VERSION, ALGORITHM, key.as_bytes()]
        .concat()
        .into()
}
