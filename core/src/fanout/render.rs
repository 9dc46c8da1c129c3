//! Encoding a batch once, and framing each distinct selection of it once.

use std::cell::OnceCell;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::{HashMap, HashMapExt};
use indexmap::IndexSet;
use smallvec::SmallVec;

use super::Few;
use crate::encoder::{self, Encoded};
use crate::feed::{Gate, Join};
use crate::frame::Opcode;
use crate::outbox::{Budget, Chunk, Prefix};
use crate::transport::Mount;
use crate::{Candidate, Event, Filter, Peer, Policy, deflate};

/// Stands for a list of events; equal lists have one id.
pub(super) type SelectionId = usize;

/// Events by their place in the batch, ascending.
type Selection = SmallVec<[u32; 4]>;

/// How a reader needs its frames. Those who agree in it share them.
#[derive(Default, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Framing {
    /// The length of the feed's prefix.
    gap: usize,
    is_compressed: bool,
}

pub(super) struct Chunks {
    pub(super) chunks: SmallVec<[Arc<Chunk>; 1]>,
    pub(super) frames: usize,
    /// Whether an event came next that closes its readers.
    pub(super) is_fatal: bool,
}

pub(super) struct Renderer<'a> {
    messages: Messages<'a>,
    first_position: u64,
    /// The peers that events are kept from, each with such an event's place, in order.
    left_out: Vec<(u64, u32)>,
    selections: IndexSet<Selection, foldhash::fast::RandomState>,
    /// Verdicts by selection and the filter's address. Keeping the filter keeps its address its own.
    filtered: HashMap<(SelectionId, usize), (SelectionId, Arc<dyn Filter>)>,
    /// By selection, for the default framing.
    plain: Few<Option<Chunks>>,
    others: HashMap<(SelectionId, Framing), Chunks>,
    /// By an event's place, for held feeds.
    singles: HashMap<(u32, Framing), Arc<Chunk>>,
}

/// The batch's messages, without frame headers.
struct Messages<'a> {
    batch: &'a [Event],
    payloads: Bytes,
    /// `None` for an event that matched nothing or was skipped.
    encoded: Few<Option<Encoded>>,
    /// The payloads compressed, each when it is first wanted. `None` for one that goes as it is.
    deflated: OnceCell<Vec<OnceCell<Option<Bytes>>>>,
    budget: &'a Arc<Budget>,
}

impl Framing {
    pub(super) fn of(peer: &Peer, prefix: Option<&Prefix>) -> Self {
        let gap = prefix.map_or(0, Prefix::len);
        // A stored block holds no more.
        let is_compressed = peer.is_compressed() && gap <= u16::MAX.into();
        Self { gap, is_compressed }
    }
}

impl<'a> Renderer<'a> {
    /// Encodes the events whose places are in `matched`.
    pub(super) fn new(
        mount: &'a Mount,
        form: u8,
        batch: &'a [Event],
        matched: impl Iterator<Item = u32>,
    ) -> Self {
        let mut is_matched = Few::from_elem(false, batch.len());
        matched.for_each(|place| is_matched[place as usize] = true);
        let events = || batch.iter().zip(&is_matched);
        let weights = events().filter(|(_, is_matched)| **is_matched);
        let mut payloads = Vec::with_capacity(weights.map(|(event, _)| event.weight() + 96).sum());
        let mut encode = |event| {
            encoder::encode(&mut payloads, form, |frame| {
                mount.dialect().encode(event, frame)
            })
            .inspect_err(|skip| mount.count_skip(event, skip))
            .ok()
            .map(|encoded| Encoded {
                opcode: mount.on_the_wire(encoded.opcode),
                ..encoded
            })
        };
        let encoded = events()
            .map(|(event, is_matched)| is_matched.then(|| encode(event)).flatten())
            .collect();
        let excluded = |event: &Event| mount.hub().sealer().open(event.excluded_connection()?);
        let mut left_out: Vec<_> = (batch.iter().zip(0..))
            .filter_map(|(event, place)| Some((excluded(event)?, place)))
            .collect();
        left_out.sort_unstable();
        Self {
            left_out,
            messages: Messages {
                batch,
                payloads: payloads.into(),
                encoded,
                deflated: OnceCell::new(),
                budget: &mount.hub().bounds().budget,
            },
            first_position: batch
                .iter()
                .filter_map(Event::position)
                .min()
                .unwrap_or(u64::MAX),
            selections: IndexSet::default(),
            filtered: HashMap::new(),
            plain: Few::new(),
            others: HashMap::new(),
            singles: HashMap::new(),
        }
    }

    /// The selection of these events, given in any order and with repeats.
    pub(super) fn select(&mut self, places: impl Iterator<Item = u32>) -> SelectionId {
        let is_encoded = |place: &u32| self.messages.encoded[*place as usize].is_some();
        let mut selection: Selection = places.filter(is_encoded).collect();
        selection.sort_unstable();
        selection.dedup();
        self.selections.insert_full(selection).0
    }

    /// The part of a selection that `gate` lets through.
    pub(super) fn narrow(&mut self, mut selection: SelectionId, gate: &Gate) -> SelectionId {
        if let Some(filter) = &gate.filter {
            let key = (selection, Arc::as_ptr(filter).addr());
            if let Some(&(known, _)) = self.filtered.get(&key) {
                selection = known;
            } else {
                selection = self.retain(selection, |candidate| filter.admits(candidate));
                self.filtered.insert(key, (selection, Arc::clone(filter)));
            }
        }
        match gate.join {
            Join::Stored {
                after: Some(after), ..
            } if after >= self.first_position => self.retain(selection, |candidate| {
                candidate.event().position().is_none_or(|at| at > after)
            }),
            _ => selection,
        }
    }

    pub(super) fn chunks(&mut self, selection: SelectionId, framing: Framing) -> &Chunks {
        let render = || self.messages.render(&self.selections[selection], framing);
        if framing != Framing::default() {
            let key = (selection, framing);
            return self.others.entry(key).or_insert_with(render);
        }
        if self.plain.len() <= selection {
            self.plain.resize_with(selection + 1, || None);
        }
        self.plain[selection].get_or_insert_with(render)
    }

    /// Each event, with a chunk of its own, unless it closes its readers.
    pub(super) fn one_by_one(
        &mut self,
        selection: SelectionId,
        framing: Framing,
    ) -> Vec<Option<(&Event, Arc<Chunk>)>> {
        let places = &self.selections[selection];
        (places.iter().zip(self.messages.of(places)))
            .map(|(&place, (event, encoded))| {
                let frame = || self.messages.chunk(&[(place, encoded)], framing);
                let chunk = self.singles.entry((place, framing)).or_insert_with(frame);
                (!encoded.is_fatal).then(|| (event, Arc::clone(chunk)))
            })
            .collect()
    }

    /// The part of a selection that is not kept from `peer`.
    pub(super) fn spare(&mut self, selection: SelectionId, peer: &Peer) -> SelectionId {
        let left_out = &self.left_out;
        if left_out.is_empty() || (left_out.binary_search_by_key(&peer.id(), |it| it.0)).is_err() {
            return selection;
        }
        let mut places = self.selections[selection].clone();
        places.retain(|place| left_out.binary_search(&(peer.id(), *place)).is_err());
        self.selections.insert_full(places).0
    }

    pub(super) fn places(&self, selection: SelectionId) -> &[u32] {
        &self.selections[selection]
    }

    fn retain(
        &mut self,
        selection: SelectionId,
        keep: impl Fn(&Candidate<'_>) -> bool,
    ) -> SelectionId {
        let places = &self.selections[selection];
        let kept: Selection = (places.iter().zip(self.messages.of(places)))
            .filter(|(_, (event, encoded))| {
                keep(&Candidate::new(event, encoded.attachment.as_deref()))
            })
            .map(|(&place, _)| place)
            .collect();
        if kept.len() == places.len() {
            return selection;
        }
        self.selections.insert_full(kept).0
    }
}

impl Messages<'_> {
    fn of(&self, selection: &[u32]) -> impl Iterator<Item = (&Event, &Encoded)> {
        let places = selection.iter().map(|&place| place as usize);
        places.filter_map(|place| Some((&self.batch[place], self.encoded[place].as_ref()?)))
    }

    /// Frames are copied out of `payloads`, so that a slow reader pins only what it is owed.
    fn render(&self, selection: &[u32], framing: Framing) -> Chunks {
        let all = self.of(selection).map(|(_, encoded)| encoded);
        let placed = selection.iter().copied().zip(all);
        let messages: SmallVec<[_; 8]> = placed.take_while(|(_, it)| !it.is_fatal).collect();
        let runs = messages.chunk_by(|(_, a), (_, b)| {
            a.policy == b.policy && !matches!(a.policy, Policy::KeepLatest(_))
        });
        Chunks {
            chunks: runs.map(|run| self.chunk(run, framing)).collect(),
            frames: messages.len(),
            is_fatal: messages.len() < selection.len(),
        }
    }

    fn chunk(&self, run: &[(u32, &Encoded)], framing: Framing) -> Arc<Chunk> {
        let deflated = |&(place, message): &(u32, &Encoded)| {
            framing
                .is_compressed
                .then(|| self.deflated(place, message))?
        };
        let first = run[0].1;
        if self.batch.len() == 1 {
            let (opcode, payload) = deflated(&run[0]).unwrap_or((first.opcode, &self.payloads));
            let payload = payload.clone();
            return Chunk::of_one(opcode, payload, framing.gap, first.policy, self.budget);
        }
        let messages = run
            .iter()
            .map(|placed @ (_, message)| match deflated(placed) {
                Some((opcode, payload)) => (opcode, &payload[..]),
                None => (message.opcode, &self.payloads[message.range.clone()]),
            });
        Chunk::of_many(messages, framing.gap, first.policy, self.budget)
    }

    fn deflated(&self, place: u32, message: &Encoded) -> Option<(Opcode, &Bytes)> {
        let opcode = message.opcode.deflated()?;
        let all = (self.deflated).get_or_init(|| vec![OnceCell::new(); self.batch.len()]);
        let compress = || deflate::compress(&self.payloads[message.range.clone()]);
        Some((opcode, all[place as usize].get_or_init(compress).as_ref()?))
    }
}
