//! What lies under the config file and over it: the program's defaults, variables and flags.

use std::borrow::Cow;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Shape;

/// A key that is set from outside the file.
#[derive(Clone)]
pub(crate) struct Override {
    pub(super) key: String,
    /// The name of the flag or the variable.
    pub(super) origin: String,
    value: Given,
}

#[derive(Clone)]
enum Given {
    Value(DeValue<'static>),
    Toml(String),
}

impl Override {
    /// What `flag` sets `key` to, if the user gave it.
    pub(crate) fn of_flag(key: &str, flag: &Arg, matches: &ArgMatches) -> Option<Self> {
        let id = flag.get_id().as_str();
        let source = matches.value_source(id);
        source.filter(|source| *source != ValueSource::DefaultValue)?;
        let is_path = matches.try_get_many::<PathBuf>(id).is_ok();
        let mut values = matches.get_raw(id)?.map(|raw| {
            // The file's paths are relative to the file.
            let absolute = std::path::absolute(raw).ok().filter(|_| is_path);
            let text = absolute.as_ref().map_or(raw, |path| path.as_os_str());
            string(&text.to_string_lossy())
        });
        let value = match flag.get_action() {
            ArgAction::SetTrue => DeValue::Boolean(true),
            ArgAction::Append => DeValue::Array(values.map(unplaced).collect()),
            _ => values.next_back()?,
        };
        Some(Self {
            key: key.into(),
            origin: format!("--{}", flag.get_long().unwrap_or(id)),
            value: Given::Value(value),
        })
    }

    pub(super) fn of_variable(key: String, origin: String, shape: Shape, text: &str) -> Self {
        let value = match shape {
            Shape::List if !text.trim_start().starts_with('[') => {
                let items = text
                    .split(',')
                    .map(str::trim)
                    .filter(|item| !item.is_empty());
                Given::Value(DeValue::Array(items.map(string).map(unplaced).collect()))
            }
            Shape::List | Shape::Literal => Given::Toml(text.trim().into()),
            _ => Given::Value(string(text)),
        };
        Self { key, origin, value }
    }

    pub(super) fn apply<'a>(&'a self, mut table: &mut DeTable<'a>) {
        let mut names = self
            .key
            .split('.')
            .map(|name| unplaced(Cow::from(name.to_owned())));
        let last = names.next_back().expect("a split gives at least one part");
        for name in names {
            let empty = || unplaced(DeValue::Table(DeTable::new()));
            match table.entry(name).or_insert_with(empty).get_mut() {
                DeValue::Table(inner) => table = inner,
                // The file is at fault, and its own error says so best.
                _ => return,
            }
        }
        let value = match &self.value {
            Given::Value(value) => value.clone(),
            // What does not parse stays text, so that the key's own error says what it takes.
            Given::Toml(text) => DeValue::parse(text).map_or(string(text), Spanned::into_inner),
        };
        table.insert(last, unplaced(value));
    }
}

/// Adds to `table` all of `defaults` that it lacks.
pub(super) fn fill<'a>(table: &mut DeTable<'a>, defaults: DeTable<'a>) {
    for (name, default) in defaults {
        match (
            table.get_mut(&name).map(Spanned::get_mut),
            default.into_inner(),
        ) {
            (Some(DeValue::Table(inner)), DeValue::Table(defaults)) => fill(inner, defaults),
            (Some(_), _) => {}
            (None, default) => drop(table.insert(name, unplaced(default))),
        }
    }
}

fn string(text: &str) -> DeValue<'static> {
    DeValue::String(text.to_owned().into())
}

fn unplaced<T>(value: T) -> Spanned<T> {
    Spanned::new(0..0, value)
}
