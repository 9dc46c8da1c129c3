//! All nodes hold the last write to each key. A stream that follows the keys may skip values, but
//! never goes back, and ends on the last.

use std::collections::{BTreeMap, HashMap};

use super::{Id, Ledger, Stream, Write};
use crate::check::{Breach, Verdict};
use crate::log::Time;

/// The writes to each key.
struct Keys<'a>(BTreeMap<&'a str, Vec<&'a Write<'a>>>);

pub(super) fn check(ledger: &Ledger<'_>, verdict: &mut Verdict) {
    let mut keys = Keys(BTreeMap::new());
    for write in ledger.writes.values() {
        for key in &write.effect.keys {
            keys.0.entry(key).or_default().push(write);
        }
    }
    for (node, values) in &ledger.holdings {
        for (key, id) in *values {
            if keys.source(key, Some(*id)).is_none() {
                verdict.add(Breach::Invented, format!("node {node} holds {key} = {id}"));
            }
        }
        let (first, others) = ledger.holdings[0];
        for key in keys.0.keys() {
            let (value, other) = (values.get(*key).copied(), others.get(*key).copied());
            let holds = || format!("node {node} holds {key} = {value:?}");
            if let Some(write) = keys.missed(key, value, Time::INFINITY) {
                verdict.add(Breach::Lost, format!("{} after {write}", holds()));
            } else if value != other && keys.missed(key, other, Time::INFINITY).is_none() {
                verdict.add(
                    Breach::Diverged,
                    format!("{}, node {first} {other:?}", holds()),
                );
            }
        }
    }
    // Where writes make events, streams bring those instead.
    if ledger.writes.values().all(|it| it.effect.events == 0) {
        for stream in ledger.streams.values() {
            keys.check_stream(stream, verdict);
        }
    }
}

impl<'a> Keys<'a> {
    fn check_stream(&self, stream: &Stream<'_>, verdict: &mut Verdict) {
        let (mut values, mut sources) = (HashMap::new(), HashMap::new());
        for &(key, value) in &stream.shown {
            values.insert(key, value);
            let Some(write) = self.source(key, value) else {
                verdict.add(
                    Breach::Invented,
                    format!("{stream} showed {key} = {value:?}"),
                );
                continue;
            };
            if let Some(earlier) = sources.insert(key, write).filter(|it| write.precedes(it)) {
                verdict.add(
                    Breach::Order,
                    format!("{stream} showed {write} after {earlier}"),
                );
            }
        }
        for key in self.0.keys() {
            let value = values.get(key).copied().flatten();
            if let Some(write) = self.missed(key, value, stream.horizon()) {
                let details = format!("{stream} stayed at {key} = {value:?} after {write}");
                verdict.add(Breach::Silence, details);
            }
        }
    }

    /// The write that gave `key` this value. Of several removals it is the last.
    fn source(&self, key: &str, value: Option<Id>) -> Option<&'a Write<'a>> {
        let gives = |write: &&Write<'_>| (!write.effect.removes).then_some(write.id) == value;
        self.0.get(key)?.iter().copied().rfind(gives)
    }

    /// A write that was acknowledged before `horizon`, and must have replaced this value.
    fn missed(&self, key: &str, value: Option<Id>, horizon: Time) -> Option<&'a Write<'a>> {
        let source = self.source(key, value);
        self.0[key].iter().copied().rfind(|write| {
            write.was_acknowledged_before(horizon) && source.is_none_or(|it| it.precedes(write))
        })
    }
}
