//! All of a hub's logs.
//!
//! Epochs and offsets depend on the entries alone, never on a node's clock or budget. Those decide
//! only which events a node still holds.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use compact_str::CompactString;
use smallvec::SmallVec;

use super::log::{Kept, Slot, State};
use super::{Entry, Epoch, Keep, Millis, Position, Stamp};
use crate::Event;
use crate::stats::HistoryStats;

/// Past this many logs, those that are nearest to their end are forgotten early.
const MAX_LOGS: usize = 1_000_000;

/// Names are spread over this many generations, so that forgetting a log changes the epochs of few
/// that are yet to be written.
const GENERATIONS: usize = 256;

/// Counts the logs that were ever made.
pub(super) type LogId = u64;

pub(super) struct Store {
    pub(super) counts: Counts,
    logs: foldhash::HashMap<LogId, Kept>,
    names: HashMap<(CompactString, CompactString), LogId>,
    queues: Queues,
    budget: usize,
    evicted: u64,
    gaps: u64,
}

/// What outlasts the logs.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(super) struct Counts {
    seed: u64,
    entries: u64,
    events: u64,
    logs: LogId,
    /// The entry at which a log was last forgotten, by the hash of its name.
    generations: Vec<u64>,
}

/// The logs in the orders in which they lose something, and their sums. A log is taken out while
/// it changes.
#[derive(Default)]
struct Queues {
    by_expiry: BTreeSet<(Millis, LogId)>,
    by_end: BTreeSet<(Millis, LogId)>,
    /// By the power of two of their size, and then the longest idle last.
    by_size: BTreeSet<(u32, Reverse<Millis>, LogId)>,
    events: usize,
    bytes: usize,
}

impl Store {
    pub(super) fn new(seed: u64, budget: usize) -> Self {
        let counts = Counts {
            seed,
            entries: 0,
            events: 0,
            logs: 0,
            generations: Vec::new(),
        };
        Self::resume(counts, budget)
    }

    pub(super) fn resume(counts: Counts, budget: usize) -> Self {
        Self {
            counts,
            logs: Default::default(),
            names: HashMap::new(),
            queues: Queues::default(),
            budget,
            evicted: 0,
            gaps: 0,
        }
    }

    pub(super) fn budget(&self) -> usize {
        self.budget
    }

    pub(super) fn get(&self, tenant: &str, name: &str) -> Option<&Kept> {
        self.logs.get(&self.id(tenant, name)?)
    }

    pub(super) fn logs(&self) -> impl Iterator<Item = (LogId, &Kept)> {
        self.logs.iter().map(|(id, log)| (*id, log))
    }

    /// A log that was never written is at offset 0, in the epoch that its first event will have.
    pub(super) fn head(&self, tenant: &str, name: &str) -> Position {
        let unwritten = || Position::new(self.next_epoch(tenant, name), 0);
        self.get(tenant, name).map_or_else(unwritten, Kept::head)
    }

    /// Adds the entry's events to their logs, and gives them with their stamps.
    pub(super) fn apply(&mut self, entry: Entry) -> Vec<Event> {
        let (time, mut events) = (entry.time, entry.events);
        self.counts.entries += 1;
        self.forget(time);
        if let Some(id) = entry.cleared.and_then(|it| self.id(&it.0, &it.1)) {
            self.change(id, |log| log.drop_while(|_| true));
        }
        // Most events go to the same log as the one before, which stays out of the queues.
        let mut open: Option<LogId> = None;
        for (event, item) in events.iter_mut().zip(entry.items) {
            if item.keeps.is_empty() {
                continue;
            }
            self.counts.events += 1;
            let serial = self.counts.events;
            let mut positions = SmallVec::new();
            for keep in item.keeps {
                let log = self.open(&mut open, event, &keep, time);
                log.push(Slot {
                    serial,
                    time,
                    label: keep.label.as_deref().map(Into::into),
                    body: item.body.clone(),
                });
                log.drop_while(Kept::is_over_bounds);
                positions.push((keep.log, log.head()));
            }
            event.set_stamp(Some(Stamp { time, positions }));
        }
        self.close(open);
        self.evict();
        events
    }

    /// Takes a log from a snapshot.
    pub(super) fn insert(&mut self, id: LogId, log: Kept) {
        let name = (log.state.tenant.clone(), log.state.name.clone());
        self.names.insert(name, id);
        self.queues.insert(id, &log);
        self.logs.insert(id, log);
        self.evict();
    }

    pub(super) fn expire(&mut self, now: Millis) {
        while let Some(&(_, id)) = self.queues.by_expiry.first().filter(|it| it.0 <= now) {
            let is_due = |log: &Kept| log.expiry().is_some_and(|expiry| expiry <= now);
            self.change(id, |log| log.drop_while(is_due));
        }
    }

    pub(super) fn keep_figures_of(&mut self, earlier: &Self) {
        self.evicted += earlier.evicted;
        self.gaps += earlier.gaps;
    }

    pub(super) fn count_gap(&mut self) {
        self.gaps += 1;
    }

    pub(super) fn stats(&self) -> HistoryStats {
        HistoryStats {
            logs: self.logs.len(),
            events: self.queues.events,
            bytes: self.queues.bytes,
            evicted: self.evicted,
            gaps: self.gaps,
        }
    }

    fn id(&self, tenant: &str, name: &str) -> Option<LogId> {
        self.names.get(&(tenant.into(), name.into())).copied()
    }

    /// Finds or makes the log for one more event, and leaves it out of the queues as `open`.
    fn open(
        &mut self,
        open: &mut Option<LogId>,
        event: &Event,
        keep: &Keep,
        time: Millis,
    ) -> &mut Kept {
        let (tenant, name) = (event.tenant(), &keep.log);
        let topic = || (event.topics().count() == 1).then(|| hash(&[event.topic()]));
        let is_it = |id: &LogId| {
            let state = &self.logs[id].state;
            state.name == name && state.tenant == tenant
        };
        let id = open.filter(is_it).unwrap_or_else(|| {
            self.close(open.take());
            if let Some(id) = self.id(tenant, name) {
                self.queues.remove(id, &self.logs[&id]);
                return id;
            }
            self.counts.logs += 1;
            let id = self.counts.logs;
            let state = State {
                tenant: tenant.into(),
                name: name.clone(),
                epoch: self.next_epoch(tenant, name),
                head: 0,
                bounds: keep.bounds,
                written: time,
                sole_topic: topic(),
            };
            self.names.insert((tenant.into(), name.clone()), id);
            self.logs.insert(id, Kept::new(state));
            id
        });
        *open = Some(id);
        let log = self.logs.get_mut(&id).expect("it was just found or made");
        // What has run out by now must not come back because the log is written again.
        log.drop_while(|log| log.expiry().is_some_and(|expiry| expiry <= time));
        (log.state.bounds, log.state.written) = (keep.bounds, time);
        log.state.sole_topic.take_if(|sole| Some(*sole) != topic());
        log
    }

    fn close(&mut self, open: Option<LogId>) {
        if let Some(id) = open {
            self.queues.insert(id, &self.logs[&id]);
        }
    }

    fn change<T>(&mut self, id: LogId, change: impl FnOnce(&mut Kept) -> T) -> T {
        let log = self.logs.get_mut(&id).expect("queues hold known logs");
        self.queues.remove(id, log);
        let outcome = change(log);
        self.queues.insert(id, log);
        outcome
    }

    /// Takes from the largest logs, so that a busy one does not cost a quiet one its few events.
    fn evict(&mut self) {
        while let Some(excess @ 1..) = self.queues.bytes.checked_sub(self.budget)
            && let Some(&(class, _, id)) = self.queues.by_size.last()
        {
            self.evicted += self.change(id, |log| {
                let goal = log.bytes().saturating_sub(excess).max((1 << class) - 1);
                log.drop_while(|log| log.bytes() > goal) as u64
            });
        }
    }

    fn forget(&mut self, now: Millis) {
        while let Some(&(end, id)) = self.queues.by_end.first()
            && (end <= now || self.logs.len() > MAX_LOGS)
            && let Some(log) = self.logs.remove(&id)
        {
            self.queues.remove(id, &log);
            let State { tenant, name, .. } = log.state;
            self.counts.generations.resize(GENERATIONS, 0);
            self.counts.generations[generation(&tenant, &name)] = self.counts.entries;
            self.names.remove(&(tenant, name));
        }
    }

    fn next_epoch(&self, tenant: &str, name: &str) -> Epoch {
        let generation = self.counts.generations.get(generation(tenant, name));
        let step = generation.map_or(0, |entry| entry.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        Epoch(self.counts.seed.wrapping_add(step))
    }
}

impl Queues {
    fn insert(&mut self, id: LogId, log: &Kept) {
        self.by_end.insert((log.end(), id));
        self.by_expiry.extend(log.expiry().map(|at| (at, id)));
        self.by_size.extend(size_rank(id, log));
        self.events += log.slots().len();
        self.bytes += log.bytes();
    }

    fn remove(&mut self, id: LogId, log: &Kept) {
        self.by_end.remove(&(log.end(), id));
        if let Some(at) = log.expiry() {
            self.by_expiry.remove(&(at, id));
        }
        if let Some(rank) = size_rank(id, log) {
            self.by_size.remove(&rank);
        }
        self.events -= log.slots().len();
        self.bytes -= log.bytes();
    }
}

fn size_rank(id: LogId, log: &Kept) -> Option<(u32, Reverse<Millis>, LogId)> {
    Some((log.bytes().checked_ilog2()?, Reverse(log.state.written), id))
}

fn generation(tenant: &str, name: &str) -> usize {
    (hash(&[tenant, name]) % GENERATIONS as u64) as usize
}

/// FNV-1a. It is part of the stored format, and guards nothing.
pub(super) fn hash(texts: &[&str]) -> u64 {
    let bytes = texts.iter().flat_map(|text| text.bytes());
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use smallvec::smallvec;

    use super::super::entry::Draft;
    use super::super::snapshot::{Snapshot, restore};
    use super::*;
    use crate::{Json, Op};

    const SECOND: Duration = Duration::from_secs(1);

    fn entry(time: Millis, event: Event, keep: Keep) -> Entry {
        let events = vec![event];
        let draft = Draft::new(&events, vec![smallvec![keep]], usize::MAX).unwrap();
        let entry = draft.finish(events).remove(0);
        Entry { time, ..entry }
    }

    fn add(store: &mut Store, time: Millis, keep: Keep) -> Position {
        let log = keep.log.clone();
        let events = store.apply(entry(time, Event::new("t"), keep));
        events[0].position_in(&log).unwrap()
    }

    fn held(store: &Store, log: &str) -> Vec<u64> {
        let log = store.get("default", log).unwrap();
        log.range(0, u64::MAX).map(|(offset, _)| offset).collect()
    }

    #[test]
    fn events_go_by_count_bytes_age_and_idleness() {
        let mut store = Store::new(1, usize::MAX);
        for time in [0, 400, 800] {
            add(&mut store, time, Keep::new("count", 2));
            add(&mut store, time, Keep::new("none", 0));
            add(&mut store, time, Keep::new("bytes", 9).bytes(150));
            add(&mut store, time, Keep::new("age", 9).age(SECOND));
            add(&mut store, time, Keep::new("idle", 9).until_idle(SECOND));
        }
        store.expire(1400);
        let logs = ["count", "none", "bytes", "age", "idle"];
        let expected: [&[u64]; 5] = [&[2, 3], &[], &[3], &[3], &[1, 2, 3]];
        assert_eq!(logs.map(|log| held(&store, log)), expected);

        add(&mut store, 1800, Keep::new("idle", 9).until_idle(SECOND));
        assert_eq!(held(&store, "idle"), [4]);
        store.expire(2800);
        assert_eq!((store.stats().events, store.stats().logs), (3, 5));
    }

    #[test]
    fn a_busy_log_does_not_evict_a_quiet_one() {
        let mut store = Store::new(1, 10_000);
        add(&mut store, 0, Keep::new("quiet", 1));
        for time in 0..1000 {
            add(&mut store, time, Keep::new("busy", 1000));
            assert!(store.stats().bytes <= 10_000);
        }
        assert_eq!(held(&store, "quiet"), [1]);
        assert!(held(&store, "busy").len() > 80);
        assert_eq!(store.stats().evicted, 1001 - store.stats().events as u64);
    }

    #[test]
    fn an_epoch_is_known_before_the_first_event_and_changes_with_a_forgotten_log() {
        let mut store = Store::new(1, usize::MAX);
        let keep = || Keep::new("a", 1).remember(SECOND);
        let start = store.head("default", "a");
        assert_eq!(add(&mut store, 0, keep()), Position::new(start.epoch(), 1));
        assert_eq!(add(&mut store, 999, keep()).epoch(), start.epoch());
        let (second, third) = (add(&mut store, 1999, keep()), add(&mut store, 2999, keep()));
        assert_eq!((second.offset(), third.offset()), (1, 1));
        let epochs = BTreeSet::from([start, second, third].map(|at| at.epoch().0));
        assert_eq!(epochs.len(), 3);
    }

    #[test]
    fn a_label_means_its_oldest_kept_use() {
        let mut store = Store::new(1, usize::MAX);
        let mut found = Vec::new();
        for label in ["a", "a", "ab", "ab"] {
            add(&mut store, 0, Keep::new("log", 2).label(label));
            found.push(store.get("default", "log").unwrap().find("a"));
        }
        assert_eq!(found, [Some(1), Some(1), Some(2), None]);
    }

    #[test]
    fn a_node_that_starts_from_a_snapshot_numbers_as_one_that_saw_all() {
        let step = |n: u64| {
            let keep = Keep::new(format!("log{}", n * n % 37), 3).remember(SECOND);
            entry(n * 40, Event::new("t"), keep.label(n.to_string()))
        };
        let mut first = Store::new(1, usize::MAX);
        (0..200).for_each(|n| drop(first.apply(step(n))));
        // With another budget, as a node may have.
        let mut late = restore(Snapshot::of(&first, 300), 500).unwrap();
        let whole = restore(Snapshot::of(&first, 300), usize::MAX).unwrap();
        assert_eq!(whole.stats().bytes, first.stats().bytes);
        let found = |store: &Store| store.get("default", "log11").unwrap().find("199");
        assert!(found(&whole).is_some() && found(&whole) == found(&first));
        for n in 200..400 {
            let carried = Entry::decode(&step(n).encode()).unwrap();
            assert_eq!(late.apply(carried), first.apply(step(n)));
        }
    }

    #[test]
    fn every_field_survives_and_a_newer_entry_is_refused() {
        let json = Json::parse(r#"{"z":1e400,"a":"é"}"#).unwrap();
        let event = (Event::new("a").with_tenant("b").with_id("c"))
            .with_alternates(["d", "e"])
            .with_op(Op::Delete)
            .with_data(json.clone())
            .with_old(json.clone())
            .with_meta(json)
            .with_audience(["f"])
            .with_bytes(vec![0xff; 3])
            .with_dialect("g")
            .without_dialect("h")
            .with_position(7);
        let mut bytes = entry(0, event.clone(), Keep::new("log", 1))
            .encode()
            .to_vec();
        assert_eq!(Entry::decode(&bytes).unwrap().events, [event]);
        assert!((0..bytes.len()).all(|len| Entry::decode(&bytes[..len]).is_err()));
        bytes[0] += 1;
        let error = Entry::decode(&bytes).unwrap_err().to_string();
        assert!(error.contains("format version 2"), "{error}");
    }
}
