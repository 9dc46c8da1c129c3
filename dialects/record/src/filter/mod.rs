//! Filters: which records a query or subscription is for.

mod builder;
mod parse;

use std::ops::Range;

pub use self::builder::FilterBuilder;
use crate::store::IndexKey;
use crate::{InvalidFilter, Kind, PublicKey, Record, Reference, Timestamp};

/// The type byte of each entry.
mod entry {
    pub(super) const EXCLUDE: u8 = 0x01;
    pub(super) const AUTHORS: u8 = 0x04;
    pub(super) const SIGNING_KEYS: u8 = 0x05;
    pub(super) const TIMESTAMPS: u8 = 0x06;
    pub(super) const SINCE: u8 = 0x07;
    pub(super) const UNTIL: u8 = 0x08;
    pub(super) const RECEIVED_ATS: u8 = 0x09;
    pub(super) const RECEIVED_SINCE: u8 = 0x0a;
    pub(super) const RECEIVED_UNTIL: u8 = 0x0b;
    pub(super) const KINDS: u8 = 0x0c;
    pub(super) const TAG_VALUES: u8 = 0x0d;
}

const MAX_TAG_VALUES: usize = 127;

/// Conditions that a record must all meet. The default has none, and matches everything.
///
/// ```
/// use isogloss_record::{Filter, Kind, Record, SecretKey, Timestamp};
///
/// let key = SecretKey::generate()?;
/// let filter = Filter::builder()
///     .authors([key.public()])
///     .tag_values(0x100, [vec!["red", "round"], vec!["blue"]])
///     .build()?;
///
/// let record = Record::builder(Kind::CHAT).tag(0x100, "blue").sign(&key)?;
/// assert!(filter.matches(&record, Timestamp::now()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Filter {
    bytes: Box<[u8]>,
    // Every list is sorted and has no repeats.
    excluded: Vec<[u8; 32]>,
    authors: Option<Vec<PublicKey>>,
    signing_keys: Option<Vec<PublicKey>>,
    kinds: Option<Vec<Kind>>,
    made: Times,
    received: Times,
    tags: Option<TagCondition>,
}

impl Filter {
    /// Starts a filter with no conditions.
    pub fn builder() -> FilterBuilder {
        FilterBuilder::default()
    }

    /// Reads a filter, with or without padding between its entries.
    pub fn parse(bytes: &[u8]) -> Result<Self, InvalidFilter> {
        parse::filter(bytes)
    }

    /// The filter as it appears on the wire.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether a record, which the server received at `received`, meets every condition.
    pub fn matches<B: AsRef<[u8]>>(&self, record: &Record<B>, received: Timestamp) -> bool {
        let excludes = |name: Reference| self.excluded.binary_search(&name.prefix()).is_ok();
        allows(&self.kinds, record.kind())
            && allows(&self.authors, record.author())
            && allows(&self.signing_keys, record.signing_key())
            && self.made.allow(record.timestamp())
            && self.received.allow(received)
            && (self.excluded.is_empty() || !(excludes(record.id()) || excludes(record.address())))
            && self.tags.as_ref().is_none_or(|tags| tags.holds(record))
    }

    /// Whether the filter names no author, signing key, kind, tag or exact timestamp, and so
    /// ranges over everybody's records.
    pub fn is_open(&self) -> bool {
        self.authors.is_none()
            && self.signing_keys.is_none()
            && self.kinds.is_none()
            && self.tags.is_none()
            && self.made.listed.is_none()
    }

    /// Index keys of which every match has at least one, or `None` if no index helps.
    pub(crate) fn index_keys(&self) -> Option<Vec<IndexKey>> {
        let kinds = self.kinds.as_ref();
        let by_author = self.authors.as_ref().map(|authors| match kinds {
            Some(kinds) if kinds.iter().all(|kind| kind.is_master_only()) => authors
                .iter()
                .flat_map(|author| kinds.iter().map(|kind| IndexKey::master(author, *kind)))
                .collect(),
            _ => authors.iter().map(IndexKey::author).collect(),
        });
        let by_signer = self.signing_keys.as_ref().map(|keys| {
            let either = |key| [IndexKey::author(key), IndexKey::subkey(key)];
            keys.iter().flat_map(either).collect()
        });
        let by_tag = self.tags.as_ref().map(TagCondition::index_keys);

        // There are few kinds, so each says little; of the rest, fewer keys likely select less.
        let mut keys: Vec<_> = [by_author, by_signer, by_tag]
            .into_iter()
            .flatten()
            .min_by_key(Vec::len)
            .or_else(|| Some(kinds?.iter().copied().map(IndexKey::kind).collect()))?;
        keys.sort_unstable();
        keys.dedup();
        Some(keys)
    }

    /// Ranges that hold the ID of every match: ascending, disjoint and not empty.
    pub(crate) fn id_ranges(&self) -> Vec<Range<Reference>> {
        let Times {
            listed,
            since,
            until,
        } = &self.made;
        let ids = |start, end| Reference::first_at(start)..Reference::first_at(end);
        let mut ranges = match listed {
            Some(times) => times
                .iter()
                .map(|time| ids(time.as_millis(), time.as_millis() + 1))
                .collect(),
            None => vec![ids(
                since.map_or(0, Timestamp::as_millis),
                until.map_or(u64::MAX, Timestamp::as_millis),
            )],
        };
        ranges.retain(|range| !range.is_empty());
        ranges
    }
}

fn allows<T: Ord>(list: &Option<Vec<T>>, item: T) -> bool {
    list.as_ref()
        .is_none_or(|list| list.binary_search(&item).is_ok())
}

/// The three conditions on one of a record's two times.
#[derive(Clone, Debug, Default)]
struct Times {
    listed: Option<Vec<Timestamp>>,
    since: Option<Timestamp>,
    until: Option<Timestamp>,
}

impl Times {
    fn allow(&self, time: Timestamp) -> bool {
        allows(&self.listed, time)
            && self.since.is_none_or(|since| time >= since)
            && self.until.is_none_or(|until| time < until)
    }
}

/// Holds if a record has all the values of any one term.
#[derive(Clone, Debug)]
struct TagCondition {
    tag_type: u16,
    values: Vec<Box<[u8]>>,
    /// Each term is a set of positions in `values`, as bits, and is not empty.
    terms: Vec<u128>,
}

impl TagCondition {
    fn holds<B: AsRef<[u8]>>(&self, record: &Record<B>) -> bool {
        let present = record
            .tags()
            .filter(|tag| tag.tag_type() == self.tag_type)
            .filter_map(|tag| {
                self.values
                    .binary_search_by(|v| (**v).cmp(tag.value()))
                    .ok()
            })
            .fold(0, |present, position| present | 1 << position);
        self.terms.iter().any(|term| term & present == *term)
    }

    /// A term needs all its values, so any one of them finds its matches.
    fn index_keys(&self) -> Vec<IndexKey> {
        let first_value = |term: &u128| &self.values[term.trailing_zeros() as usize];
        let key = |term| IndexKey::tag(self.tag_type, first_value(term));
        self.terms.iter().map(key).collect()
    }
}
