//! The settings that only a restart changes, kept so that a reload can tell when they differ.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};
use toml::de::{DeTable, DeValue};

use crate::{Manifest, Program};

/// What a reload takes, with all that is inside. Any other key is fixed, unless a plug-in lists it.
const RELOADED: &[&str] = &[
    "api_key",
    "previous_api_keys",
    "tls.cert",
    "tls.key",
    "listeners.tls.cert",
    "listeners.tls.key",
    "control.tls.cert",
    "control.tls.key",
    "callback.secret",
    "callback.previous_secrets",
    "webhook.secret",
    "webhook.previous_secrets",
];

/// A hash of each key's value, since some are secrets. Tables and lists have none of their own.
#[derive(Debug, Default)]
pub(super) struct Fixed(BTreeMap<String, Option<[u8; 32]>>);

impl Fixed {
    pub(super) fn of(file: &DeTable<'_>, program: &Program) -> Self {
        let own = RELOADED.iter().map(ToString::to_string);
        let of_plugins = program.manifests().flat_map(Manifest::reloaded_keys);
        let reloaded: Vec<_> = own.chain(of_plugins).collect();
        let mut fixed = Self::default();
        for (name, value) in file {
            fixed.add(&reloaded, name.get_ref(), name.get_ref(), value.get_ref());
        }
        fixed
    }

    /// Leaves out a key that the command line overrides.
    pub(super) fn forget(&mut self, key: &str) {
        self.0.remove(key);
    }

    /// A key that was added, removed or changed. A table comes before what is in it.
    pub(super) fn difference<'a>(&'a self, other: &'a Self) -> Option<&'a str> {
        let keys = self.0.keys().chain(other.0.keys());
        let differing = keys.filter(|key| self.0.get(*key) != other.0.get(*key));
        differing.min().map(String::as_str)
    }

    /// `setting` is `key` without its indices.
    fn add(&mut self, reloaded: &[String], key: &str, setting: &str, value: &DeValue<'_>) {
        if reloaded.iter().any(|it| it == setting) {
            return;
        }
        let hash = match value {
            DeValue::Table(table) => {
                for (name, value) in table {
                    let inner = |outer| format!("{outer}.{}", name.get_ref());
                    self.add(reloaded, &inner(key), &inner(setting), value.get_ref());
                }
                None
            }
            DeValue::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    self.add(
                        reloaded,
                        &format!("{key}[{index}]"),
                        setting,
                        item.get_ref(),
                    );
                }
                None
            }
            plain => Some(Sha256::digest(format!("{plain:?}")).into()),
        };
        self.0.insert(key.into(), hash);
    }
}
