//! How a backend tells the gateway's requests from forged ones.

use std::io::BufRead;
use std::time::UNIX_EPOCH;

use anyhow::Result;
use hmac::{Hmac, KeyInit, Mac};
use isogloss_core::Secret;
use isogloss_core::http::HeaderMap;
use isogloss_core::jwt::PublicKeys;
use sha2::Sha256;

use crate::{Config, Error, SecretSource};

/// The `secret` of `table`, and then its `previous_secrets`.
pub(crate) fn secrets(
    config: &Config,
    table: &str,
    current: &Option<SecretSource>,
    previous: &[SecretSource],
) -> Result<Vec<Secret>, Error> {
    let key = format!("{table}.secret");
    let mut secrets = config.secrets(&format!("{table}.previous_secrets"), previous)?;
    secrets.insert(0, config.secret(&key, current)?);
    if (secrets.iter()).any(|secret| PublicKeys::resembles(secret.expose())) {
        let problem = "is a public key, with which anyone could sign requests";
        return Err(config.error(&key, problem));
    }
    Ok(secrets)
}

/// The time, and `v1=<hex>` for each secret: HMAC-SHA256 of `<time>\n<name>\n<body>`.
pub(crate) fn headers(secrets: &[Secret], name: &str, mut body: impl BufRead) -> Result<HeaderMap> {
    let time = UNIX_EPOCH.elapsed()?.as_secs();
    let mut macs = Vec::new();
    for secret in secrets {
        let mac = Hmac::<Sha256>::new_from_slice(secret.expose().as_bytes())?;
        macs.push(mac.chain_update(format!("{time}\n{name}\n")));
    }
    while let piece @ [_, ..] = body.fill_buf()? {
        macs.iter_mut().for_each(|mac| mac.update(piece));
        let read = piece.len();
        body.consume(read);
    }
    let signatures = macs
        .into_iter()
        .map(|mac| format!("v1={}", hex::encode(mac.finalize().into_bytes())));
    let mut headers = HeaderMap::new();
    headers.insert("isogloss-timestamp", time.into());
    headers.insert(
        "isogloss-signature",
        Vec::from_iter(signatures).join(",").parse()?,
    );
    Ok(headers)
}
