//! From TOML to settings, with errors that name the key and the line and never show a value.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;

use anyhow::{Result, anyhow};
use toml::de::{DeTable, DeValue, Deserializer};

use super::Settings;
use super::fixed::Fixed;
use crate::text::line_at;

/// The line of each key.
#[derive(Debug, Default)]
pub(super) struct Lines(HashMap<String, usize>);

pub(super) fn settings(file: &Path, text: &str) -> Result<(Settings, Lines, Fixed)> {
    let line_of = |cause: &toml::de::Error| Some(line_at(text.as_bytes(), cause.span()?.start));
    let table = DeTable::parse(text).map_err(|cause| {
        let line = line_of(&cause);
        let source = line
            .and_then(|line| text.lines().nth(line - 1))
            .unwrap_or_default();
        let problem = format!("{}{}", cause.message(), typography(source));
        error(file, line, key_on(source).unwrap_or_default(), problem)
    })?;
    let mut lines = Lines::default();
    lines.add_table(text, "", table.get_ref());
    let fixed = Fixed::of(table.get_ref());
    let settings =
        serde_path_to_error::deserialize(Deserializer::from(table)).map_err(|cause| {
            let key = cause.path().to_string();
            let line = lines.of(&key).or_else(|| line_of(cause.inner()));
            let problem = without_values(cause.inner().message());
            error(file, line, key.trim_start_matches('.'), problem)
        })?;
    Ok((settings, lines, fixed))
}

pub(super) fn error(
    file: &Path,
    line: Option<usize>,
    key: &str,
    problem: impl Display,
) -> anyhow::Error {
    let line = line
        .map(|line| format!(", line {line}"))
        .unwrap_or_default();
    match key {
        "" => anyhow!("{}{line}: {problem:#}", file.display()),
        _ => anyhow!("{}{line}: `{key}`: {problem:#}", file.display()),
    }
}

impl Lines {
    /// The line of `key`, or of the nearest table around it.
    pub(super) fn of(&self, key: &str) -> Option<usize> {
        let around = || self.of(&key[..key.rfind(['.', '['])?]);
        self.0.get(key).copied().or_else(around)
    }

    fn add_table(&mut self, text: &str, prefix: &str, table: &DeTable<'_>) {
        for (name, value) in table {
            let key = format!("{prefix}{}", name.get_ref());
            self.add(text, key, name.span().start, value.get_ref());
        }
    }

    fn add(&mut self, text: &str, key: String, offset: usize, value: &DeValue<'_>) {
        match value {
            DeValue::Table(table) => self.add_table(text, &format!("{key}."), table),
            DeValue::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    self.add(
                        text,
                        format!("{key}[{index}]"),
                        item.span().start,
                        item.get_ref(),
                    );
                }
            }
            _ => {}
        }
        self.0.insert(key, line_at(text.as_bytes(), offset));
    }
}

/// The key of a line that does not parse. A stray secret that ends in `=` is not taken for one.
fn key_on(line: &str) -> Option<&str> {
    let (key, value) = line.split_once('=')?;
    let is_key = key
        .trim()
        .bytes()
        .all(|byte| matches!(byte, b'a'..=b'z' | b'_' | b'.'));
    (is_key && !matches!(value.trim(), "" | "=")).then_some(key.trim())
}

/// What a word processor or a web page may have left in a line, unseen.
fn typography(line: &str) -> &'static str {
    if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        " (the line has a no-break space; type a plain one)"
    } else if line.contains(['“', '”', '‘', '’']) {
        " (the line has curly quotes; type straight ones)"
    } else {
        ""
    }
}

/// Serde quotes what it found before it says what it expected. Only the second part is safe.
fn without_values(message: &str) -> String {
    let expected = message
        .rsplit_once(", expected ")
        .map(|(_, expected)| match expected {
            "a sequence" => "a list, in square brackets",
            "a string" | "path string" => "a string, in quotes",
            "a boolean" => "true or false",
            "usize" | "u16" | "u32" | "u64" => "a whole number, not negative",
            "i64" => "a whole number",
            other if other.starts_with("struct ") || other == "a map" => "a table",
            other => other,
        });
    match expected {
        Some(keys) if message.starts_with("unknown field") => {
            format!("no such key; expected {keys}")
        }
        Some(expected) => format!("expected {expected}"),
        None => message.replace("missing field", "missing key"),
    }
}
