//! Reads files as people save them, with errors that never quote a value.

use std::path::Path;

use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::de::DeserializeOwned;

pub(super) fn read(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    if bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]) || bytes.contains(&0) {
        return Err("the file is in UTF-16; save it as UTF-8".to_owned());
    }
    let text = String::from_utf8(bytes).map_err(|_| "the file is not in UTF-8".to_owned())?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
            + 1;
        // serde quotes a value of the wrong type, and that value may be a secret.
        match error.message().rsplit_once(", expected ") {
            Some((start, expected)) if start.starts_with("invalid") => {
                format!("line {line}: expected {expected}")
            }
            _ => format!("line {line}: {}", error.message()),
        }
    })
}

pub(super) fn certificate(path: &Path) -> Result<CertificateDer<'static>, String> {
    read(path)
        .and_then(|pem| CertificateDer::from_pem_slice(pem.as_bytes()).map_err(|it| it.to_string()))
        .map_err(|problem| format!("the certificate {}: {problem}", path.display()))
}
