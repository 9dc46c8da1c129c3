//! The tokens of uploads and downloads.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use isogloss_core::Secret;
use sha1::{Digest, Sha1};

/// Random letters and digits, which clients put in URLs without escaping them.
pub(crate) fn random() -> String {
    Secret::random().expose().replace(['-', '_'], "0")
}

/// Whether `given` is the server's download token, or the token derived from it for one file.
pub(crate) fn allows_download(download_token: &str, file_id: &str, given: &str) -> bool {
    let derived = STANDARD.encode(Sha1::digest(format!("{file_id}{download_token}")));
    // sycli does not escape `+`, so that it arrives as a space.
    let [raw, derived, given] = [download_token, &derived, given].map(|t| t.replace(' ', "+"));
    let is_right = Secret::from(raw).matches(&given) | Secret::from(derived).matches(&given);
    is_right && !download_token.is_empty()
}
