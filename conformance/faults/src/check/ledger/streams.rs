//! A stream brings every event that it owes, once and in order, or is closed before it skips one.

use std::collections::HashSet;

use super::{Ledger, Stream, Write};
use crate::check::{Breach, Verdict};

pub(super) fn check(ledger: &Ledger<'_>, verdict: &mut Verdict) {
    for stream in ledger.streams.values() {
        check_stream(ledger, stream, verdict);
    }
}

fn check_stream(ledger: &Ledger<'_>, stream: &Stream<'_>, verdict: &mut Verdict) {
    let is_owed = |write: &Write<'_>| stream.stored.is_some() || write.sent > stream.opened;
    let stored = stream.stored.unwrap_or_default().iter();
    let stored = stored.map(|write| ((*write, 0), false));
    let live = stream.received.iter().map(|event| (*event, true));

    let mut seen = HashSet::new();
    // Of the writes that it has brought, the one that was sent last.
    let mut newest: Option<&Write<'_>> = None;
    for ((id, part), is_live) in stored.chain(live) {
        let Some(write) = ledger.writes.get(&id).filter(|it| part < it.effect.events) else {
            verdict.add(
                Breach::Invented,
                format!("{stream} brought event {part} of write {id}"),
            );
            continue;
        };
        if !seen.insert((id, part)) {
            verdict.add(
                Breach::Duplicate,
                format!("{stream} repeated event {part} of {write}"),
            );
        } else if let Some(newest) = newest.filter(|it| is_live && write.precedes(it)) {
            verdict.add(
                Breach::Order,
                format!("{stream} brought {write} after {newest}"),
            );
        } else if seen.contains(&(id, part + 1)) {
            verdict.add(
                Breach::Order,
                format!("{stream} shuffled the events of {write}"),
            );
        }
        newest = newest.filter(|it| it.sent > write.sent).or(Some(write));
    }

    for write in ledger.writes.values().filter(|it| is_owed(it)) {
        let has = |part: &usize| seen.contains(&(write.id, *part));
        let Some(missing) = (0..write.effect.events).find(|part| !has(part)) else {
            continue;
        };
        if (missing..write.effect.events).any(|part| has(&part)) {
            verdict.add(
                Breach::Hole,
                format!("{stream} skipped event {missing} of {write}"),
            );
        } else if newest.is_some_and(|it| write.precedes(it)) {
            verdict.add(Breach::Hole, format!("{stream} skipped {write}"));
        } else if write.was_acknowledged_before(stream.horizon()) {
            verdict.add(
                Breach::Silence,
                format!("{stream} stayed open without {write}"),
            );
        }
    }
}
