//! Reading a filter from its bytes.

use super::{Filter, MAX_TAG_VALUES, TagCondition, entry};
use crate::{InvalidFilter, Kind, PublicKey, Timestamp};

type Result<T> = std::result::Result<T, InvalidFilter>;

pub(super) fn filter(bytes: &[u8]) -> Result<Filter> {
    if bytes.len() > u16::MAX.into() {
        return Err(InvalidFilter::TooLong);
    }
    let mut filter = Filter::default();
    let mut input = Input(bytes);
    let mut seen = [false; 256];
    while !input.0.is_empty() {
        let header = input.array()?;
        if std::mem::replace(&mut seen[usize::from(header[0])], true) {
            return Err(InvalidFilter::RepeatedEntry(header[0]));
        }
        read_entry(&mut filter, header, &mut input)?;
        // Padding is optional, and no entry's type is zero.
        while !(bytes.len() - input.0.len()).is_multiple_of(8) && input.0.first() == Some(&0) {
            input.take(1)?;
        }
    }
    filter.bytes = bytes.into();
    Ok(filter)
}

fn read_entry(filter: &mut Filter, header: [u8; 8], input: &mut Input<'_>) -> Result<()> {
    match header[0] {
        entry::EXCLUDE => filter.excluded = input.list(header, Input::array)?,
        entry::AUTHORS => filter.authors = Some(input.list(header, Input::key)?),
        entry::SIGNING_KEYS => filter.signing_keys = Some(input.list(header, Input::key)?),
        entry::TIMESTAMPS => filter.made.listed = Some(input.list(header, Input::time)?),
        entry::SINCE => filter.made.since = Some(input.bound(header)?),
        entry::UNTIL => filter.made.until = Some(input.bound(header)?),
        entry::RECEIVED_ATS => filter.received.listed = Some(input.list(header, Input::time)?),
        entry::RECEIVED_SINCE => filter.received.since = Some(input.bound(header)?),
        entry::RECEIVED_UNTIL => filter.received.until = Some(input.bound(header)?),
        entry::KINDS => {
            // Kinds are twice as wide here as in a record: the greater ones match nothing.
            let wide = input.list(header, |input| input.array().map(u32::from_le_bytes))?;
            let narrow = wide.into_iter().filter_map(|kind| kind.try_into().ok());
            filter.kinds = Some(narrow.map(Kind::new).collect());
        }
        entry::TAG_VALUES => {
            zero(&[header[1], header[4], header[5]])?;
            let tag_type = u16::from_le_bytes([header[2], header[3]]);
            let len = u16::from_le_bytes([header[6], header[7]]);
            filter.tags = Some(condition(tag_type, Input(input.take(len.into())?))?);
        }
        unknown => return Err(InvalidFilter::UnknownEntry(unknown)),
    }
    Ok(())
}

fn condition(tag_type: u16, mut input: Input<'_>) -> Result<TagCondition> {
    let written = input.strings()?;
    let terms = input.strings()?;
    if written.len() > MAX_TAG_VALUES {
        return Err(InvalidFilter::TooLong);
    }
    if terms.is_empty() || terms.iter().any(|term| term.is_empty()) || !input.0.is_empty() {
        return Err(InvalidFilter::Condition);
    }

    let values = sorted(written.clone());
    let bits: Vec<u128> = written
        .iter()
        .map(|value| 1 << values.partition_point(|other| other < value))
        .collect();
    let as_bits = |term: &[u8]| {
        term.iter()
            .try_fold(0, |set, index| Some(set | bits.get(usize::from(*index))?))
            .ok_or(InvalidFilter::Condition)
    };
    Ok(TagCondition {
        tag_type,
        values: values.into_iter().map(Box::from).collect(),
        terms: terms.into_iter().map(as_bits).collect::<Result<_>>()?,
    })
}

/// What is left to read.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn list<T: Ord>(
        &mut self,
        header: [u8; 8],
        item: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        zero(&header[1..7])?;
        let items = (0..header[7]).map(|_| item(self));
        items.collect::<Result<_>>().map(sorted)
    }

    fn bound(&mut self, header: [u8; 8]) -> Result<Timestamp> {
        zero(&header[1..])?;
        self.time()
    }

    fn time(&mut self) -> Result<Timestamp> {
        zero(self.take(2)?)?;
        self.array().map(Timestamp::from_le_bytes)
    }

    fn key(&mut self) -> Result<PublicKey> {
        self.array().map(PublicKey::from_bytes)
    }

    /// A count, then that many byte strings, each after its length.
    fn strings(&mut self) -> Result<Vec<&'a [u8]>> {
        let [count] = self.array()?;
        (0..count)
            .map(|_| self.array().and_then(|[len]| self.take(len.into())))
            .collect()
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk().ok_or(InvalidFilter::Truncated)?;
        self.0 = rest;
        Ok(*array)
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(InvalidFilter::Truncated)
    }
}

fn zero(bytes: &[u8]) -> Result<()> {
    match bytes.iter().all(|byte| *byte == 0) {
        true => Ok(()),
        false => Err(InvalidFilter::Reserved),
    }
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort_unstable();
    items.dedup();
    items
}
