//! Reads files as people save them, with errors that never quote a value.

use std::path::Path;

use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::de::{DeserializeOwned, IntoDeserializer};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

/// A TOML file, or one of its tables.
pub(super) struct Document<'a> {
    text: &'a str,
    value: Spanned<DeValue<'a>>,
}

impl<'a> Document<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, String> {
        let table = DeTable::parse(text).map_err(|error| explain(text, &error))?;
        let value = Spanned::new(table.span(), DeValue::Table(table.into_inner()));
        Ok(Self { text, value })
    }

    /// Takes a table out. One that is absent is empty.
    pub(super) fn take(&mut self, name: &str) -> Self {
        let found = match self.value.get_mut() {
            DeValue::Table(table) => table.remove(name),
            _ => None,
        };
        let value = found.unwrap_or(Spanned::new(0..0, DeValue::Table(DeTable::new())));
        Self { value, ..*self }
    }

    pub(super) fn read<T: DeserializeOwned>(self) -> Result<T, String> {
        T::deserialize(self.value.into_deserializer()).map_err(|error| explain(self.text, &error))
    }
}

pub(super) fn read(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    if bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]) || bytes.contains(&0) {
        return Err("the file is in UTF-16; save it as UTF-8".to_owned());
    }
    let text = String::from_utf8(bytes).map_err(|_| "the file is not in UTF-8".to_owned())?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn explain(text: &str, error: &toml::de::Error) -> String {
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
}

pub(super) fn certificate(path: &Path) -> Result<CertificateDer<'static>, String> {
    read(path)
        .and_then(|pem| CertificateDer::from_pem_slice(pem.as_bytes()).map_err(|it| it.to_string()))
        .map_err(|problem| format!("the certificate {}: {problem}", path.display()))
}
