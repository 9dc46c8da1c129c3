//! The order of the torrent list, which the web front end shows as it comes.

use std::borrow::Cow;
use std::cmp::Ordering;

use serde::Deserialize;
use serde_json::Number;
use serde_json::value::RawValue;

use crate::wire::TORRENTS;

#[derive(Deserialize)]
struct Rank<'a> {
    added_at: Number,
    #[serde(borrow)]
    id: Cow<'a, str>,
}

/// The payload of a frame of type `topic`. A torrent list has its newest row first, and then goes
/// by id; each row keeps its bytes. One that lacks these fields stays as it is.
pub(crate) fn in_order<'a>(topic: &str, payload: &'a str) -> Cow<'a, str> {
    let sorted = (topic == TORRENTS).then(|| rearranged(payload)).flatten();
    sorted.map_or(payload.into(), Cow::Owned)
}

fn rearranged(list: &str) -> Option<String> {
    let rows: Vec<&RawValue> = serde_json::from_str(list).ok()?;
    let ranked = rows.into_iter().map(RawValue::get).map(|row| {
        // Serde would also take an array for a struct.
        let rank = serde_json::from_str::<Rank<'_>>(row).ok();
        rank.filter(|_| row.starts_with('{')).zip(Some(row))
    });
    let mut rows: Vec<_> = ranked.collect::<Option<_>>()?;
    if rows.is_sorted_by(|a, b| a.0.compare(&b.0).is_le()) {
        return None;
    }
    rows.sort_by(|a, b| a.0.compare(&b.0));
    let rows: Vec<_> = rows.into_iter().map(|(_, row)| row).collect();
    Some(format!("[{}]", rows.join(",")))
}

impl Rank<'_> {
    fn compare(&self, other: &Self) -> Ordering {
        let (mine, theirs) = (self.time(), other.time());
        (theirs.0.total_cmp(&mine.0))
            .then(theirs.1.cmp(&mine.1))
            .then_with(|| self.id.cmp(&other.id))
    }

    /// The integer tells apart times that are too large for a float to.
    fn time(&self) -> (f64, i128) {
        let rough = self.added_at.as_f64().unwrap_or_default();
        (rough, self.added_at.as_i128().unwrap_or(rough as i128))
    }
}
