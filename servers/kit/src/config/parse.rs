//! From TOML to settings, with errors that name the key and the line and never show a value.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::fixed::Fixed;
use super::{Settings, Sources, environment, layers};
use crate::program::TableError;
use crate::text::line_at;
use crate::{Error, Plugin, files};

pub(super) struct Parsed {
    pub(super) settings: Settings,
    pub(super) served: Vec<(&'static str, Arc<dyn Plugin>)>,
    pub(super) places: Places,
    pub(super) fixed: Fixed,
    pub(super) ignored_variables: Vec<(String, String)>,
}

/// Where each key was set.
pub(super) struct Places {
    file: Option<PathBuf>,
    keys: HashMap<String, Place>,
}

enum Place {
    Line(usize),
    /// A flag or a variable, by name.
    Outside(String),
}

pub(super) fn read(sources: &Sources) -> Result<Parsed, Error> {
    let Sources {
        program,
        args,
        overrides,
    } = sources;
    let text = args.config.as_deref().map(files::read).transpose()?;
    let mut places = Places {
        file: args.config.clone(),
        keys: HashMap::new(),
    };
    let mut table = places.parse(text.as_deref().unwrap_or_default())?;
    let defaults = DeTable::parse(program.defaults);
    let defaults =
        defaults.map_err(|cause| Error::new(format!("the program's defaults: {cause}")))?;
    layers::fill(&mut table, defaults.into_inner());
    let is_served = |name: &str| text.is_none() || table.contains_key(name);
    let environment = environment::read(program, text.as_deref().unwrap_or_default(), is_served)?;
    for setting in environment.overrides.iter().chain(overrides) {
        setting.apply(&mut table);
        let place = Place::Outside(setting.origin.clone());
        places.keys.insert(setting.key.clone(), place);
    }
    for (key, feature) in &program.left_out {
        if table.contains_key(*key) {
            return Err(places.error(key, needs_feature(feature)));
        }
    }
    let fixed = Fixed::of(&table, program);

    let mut served = Vec::new();
    for listed in &program.plugins {
        let name = listed.manifest.name;
        let plugin = match table.remove(name) {
            Some(value) => (listed.read_table)(value.into())
                .map_err(|cause| places.refusal(name, &cause, ""))?,
            None if text.is_none() => Arc::clone(&listed.plugin),
            None => continue,
        };
        served.push((name, plugin));
    }
    let rest = Deserializer::from(Spanned::new(0..0, table));
    let settings = serde_path_to_error::deserialize(rest).map_err(|cause| {
        let tables = program.manifests().map(|it| format!(", `{}`", it.name));
        places.refusal("", &cause, &tables.collect::<String>())
    })?;
    Ok(Parsed {
        settings,
        served,
        places,
        fixed,
        ignored_variables: environment.ignored,
    })
}

pub(crate) fn needs_feature(feature: &str) -> String {
    format!("this build leaves it out; build the program with the cargo feature `{feature}`")
}

impl Places {
    pub(super) fn error(&self, key: &str, problem: impl Display) -> Error {
        self.error_at(self.of(key), key, problem)
    }

    fn error_at(&self, place: Option<&Place>, key: &str, problem: impl Display) -> Error {
        let place = match (place, self.file.as_ref().map(|file| file.display())) {
            (Some(Place::Outside(origin)), _) => format!("{origin}: "),
            (Some(Place::Line(line)), Some(file)) => format!("{file}, line {line}: "),
            (None, Some(file)) => format!("{file}: "),
            (_, None) => String::new(),
        };
        Error::new(match key {
            "" => format!("{place}{problem:#}"),
            _ => format!("{place}`{key}`: {problem:#}"),
        })
    }

    /// Why `table` could not be read. `further_keys` are those that it may have and does not know.
    fn refusal(&self, table: &str, cause: &TableError, further_keys: &str) -> Error {
        let key = format!("{table}.{}", cause.path());
        let mut problem = without_values(cause.inner().message());
        if cause.path().iter().len() == 1 && problem.starts_with("no such key") {
            problem += further_keys;
        }
        self.error(key.trim_matches('.'), problem)
    }

    /// The place of `key`, or of the nearest table around it.
    fn of(&self, key: &str) -> Option<&Place> {
        let around = || self.of(&key[..key.rfind(['.', '['])?]);
        self.keys.get(key).or_else(around)
    }

    fn parse<'a>(&mut self, text: &'a str) -> Result<DeTable<'a>, Error> {
        let table = DeTable::parse(text).map_err(|cause| {
            let line = cause.span().map(|at| line_at(text.as_bytes(), at.start));
            let source = line
                .and_then(|line| text.lines().nth(line - 1))
                .unwrap_or_default();
            let problem = format!("{}{}", cause.message(), typography(source));
            let key = key_on(source).unwrap_or_default();
            self.error_at(line.map(Place::Line).as_ref(), key, problem)
        })?;
        self.add_table(text, "", table.get_ref());
        Ok(table.into_inner())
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
        let line = line_at(text.as_bytes(), offset);
        self.keys.insert(key, Place::Line(line));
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
