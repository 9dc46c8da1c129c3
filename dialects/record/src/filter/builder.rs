//! Writing a filter.

use std::collections::BTreeMap;

use super::{Filter, entry};
use crate::{InvalidFilter, Kind, PublicKey, Reference, Timestamp};

/// Builds a [`Filter`]. Setting a condition again replaces it.
///
/// A list holds at most 255 items, and an empty one matches nothing.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct FilterBuilder {
    /// Each entry's bytes by its type, or `None` if it was too long to write.
    entries: BTreeMap<u8, Option<Vec<u8>>>,
}

impl FilterBuilder {
    /// Leaves out the records with these IDs or addresses.
    pub fn exclude(self, references: impl IntoIterator<Item = Reference>) -> Self {
        self.list(entry::EXCLUDE, references, |reference| reference.prefix())
    }

    /// Keeps the records of these authors.
    pub fn authors(self, keys: impl IntoIterator<Item = PublicKey>) -> Self {
        self.list(entry::AUTHORS, keys, |key| *key.as_bytes())
    }

    /// Keeps the records that these keys signed.
    pub fn signing_keys(self, keys: impl IntoIterator<Item = PublicKey>) -> Self {
        self.list(entry::SIGNING_KEYS, keys, |key| *key.as_bytes())
    }

    /// Keeps the records of these kinds.
    pub fn kinds(self, kinds: impl IntoIterator<Item = Kind>) -> Self {
        self.list(entry::KINDS, kinds, |kind| {
            u32::from(kind.get()).to_le_bytes()
        })
    }

    /// Keeps the records made at exactly these times.
    pub fn timestamps(self, times: impl IntoIterator<Item = Timestamp>) -> Self {
        self.list(entry::TIMESTAMPS, times, time_bytes)
    }

    /// Keeps the records made at `time` or later.
    pub fn since(self, time: Timestamp) -> Self {
        self.bound(entry::SINCE, time)
    }

    /// Keeps the records made before `time`.
    pub fn until(self, time: Timestamp) -> Self {
        self.bound(entry::UNTIL, time)
    }

    /// Keeps the records that the server received at exactly these times.
    pub fn received_at(self, times: impl IntoIterator<Item = Timestamp>) -> Self {
        self.list(entry::RECEIVED_ATS, times, time_bytes)
    }

    /// Keeps the records that the server received at `time` or later.
    pub fn received_since(self, time: Timestamp) -> Self {
        self.bound(entry::RECEIVED_SINCE, time)
    }

    /// Keeps the records that the server received before `time`.
    pub fn received_until(self, time: Timestamp) -> Self {
        self.bound(entry::RECEIVED_UNTIL, time)
    }

    /// Keeps the records that have, in tags of `tag_type`, all the values of any one of `terms`.
    /// A filter can test one tag type, with at most 127 distinct values.
    pub fn tag_values<T>(mut self, tag_type: u16, terms: impl IntoIterator<Item = T>) -> Self
    where
        T: IntoIterator<Item: AsRef<[u8]>>,
    {
        let entry = condition(terms).and_then(|condition| {
            let len = u16::try_from(condition.len()).ok()?.to_le_bytes();
            let tag_type = tag_type.to_le_bytes();
            Some(
                [
                    &[entry::TAG_VALUES, 0],
                    &tag_type,
                    &[0, 0],
                    &len,
                    &condition[..],
                ]
                .concat(),
            )
        });
        self.entries.insert(entry::TAG_VALUES, entry);
        self
    }

    /// Finishes the filter, or says which limit it passes.
    pub fn build(self) -> Result<Filter, InvalidFilter> {
        let mut bytes = Vec::new();
        for entry in self.entries.into_values() {
            bytes.extend(entry.ok_or(InvalidFilter::TooLong)?);
            bytes.resize(bytes.len().next_multiple_of(8), 0);
        }
        Filter::parse(&bytes)
    }

    fn list<T, const N: usize>(
        mut self,
        entry_type: u8,
        items: impl IntoIterator<Item = T>,
        encode: impl Fn(T) -> [u8; N],
    ) -> Self {
        let items: Vec<_> = items.into_iter().map(encode).collect();
        let entry = u8::try_from(items.len())
            .map(|count| [&[entry_type, 0, 0, 0, 0, 0, 0, count], items.as_flattened()].concat());
        self.entries.insert(entry_type, entry.ok());
        self
    }

    fn bound(mut self, entry_type: u8, time: Timestamp) -> Self {
        let entry = [[entry_type, 0, 0, 0, 0, 0, 0, 0], time_bytes(time)].concat();
        self.entries.insert(entry_type, Some(entry));
        self
    }
}

fn time_bytes(time: Timestamp) -> [u8; 8] {
    (time.as_millis() << 16).to_le_bytes()
}

fn condition<T>(terms: impl IntoIterator<Item = T>) -> Option<Vec<u8>>
where
    T: IntoIterator<Item: AsRef<[u8]>>,
{
    let mut values: Vec<Vec<u8>> = Vec::new();
    let mut index_of = |value: &[u8]| {
        let index = values.iter().position(|known| known == value);
        u8::try_from(index.unwrap_or_else(|| {
            values.push(value.to_vec());
            values.len() - 1
        }))
        .ok()
    };
    let terms: Vec<Vec<u8>> = terms
        .into_iter()
        .map(|term| term.into_iter().map(|v| index_of(v.as_ref())).collect())
        .collect::<Option<_>>()?;

    let mut bytes = Vec::new();
    for strings in [values, terms] {
        bytes.push(u8::try_from(strings.len()).ok()?);
        for string in strings {
            bytes.push(u8::try_from(string.len()).ok()?);
            bytes.extend(string);
        }
    }
    Some(bytes)
}
