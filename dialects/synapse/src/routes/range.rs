//! The `Range` header.

use std::ops::Range;

const MAX_RANGES: usize = 64;

/// The ranges that lie in a file of `size` bytes. `None` if the header is malformed, if none
/// does, or if together they are longer than the file.
pub(super) fn parse(header: &str, size: u64) -> Option<Vec<Range<u64>>> {
    let (unit, specs) = header.split_once('=')?;
    if !unit.eq_ignore_ascii_case("bytes") {
        return None;
    }
    let ranges = specs.split(',').map(|spec| parse_one(spec.trim(), size));
    let mut ranges: Vec<_> = ranges.collect::<Option<_>>()?;
    ranges.retain(|range| !range.is_empty());
    let mut lengths = ranges.iter().map(|range| range.end - range.start);
    lengths.try_fold(size, u64::checked_sub)?;
    (1..=MAX_RANGES).contains(&ranges.len()).then_some(ranges)
}

fn parse_one(spec: &str, size: u64) -> Option<Range<u64>> {
    match spec.split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(number(suffix)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

fn number(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}
