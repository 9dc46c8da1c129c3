//! The chunks that wait for one socket, and the ways of dropping some.

use std::collections::HashSet;
use std::io::IoSlice;
use std::ops::Deref;
use std::sync::Arc;

use super::{Chunk, Prefix, Ring, Scratch};
use crate::Policy;

#[derive(Debug, Default)]
pub(super) struct Queue {
    chunks: Ring<Entry>,
    /// How much of the first chunk has been written.
    offset: usize,
    /// How many chunks at the front no control frame may pass.
    urgent: u32,
    droppable_frames: u32,
    weight: usize,
    /// The part of `weight` that is kept by key, and so cannot pile up.
    latest_weight: usize,
}

#[derive(Debug)]
struct Entry {
    chunk: Arc<Chunk>,
    prefix: Option<Prefix>,
}

/// How many control frames wait for a full socket. RFC 6455 owes only the latest ping a pong.
const MAX_URGENT: u32 = 16;

/// One write has prefixes filled into about this much.
const SCRATCH_BYTES: usize = 256 * 1024;

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    /// The weight that grows for as long as the reader does not read.
    pub(super) fn backlog(&self) -> usize {
        self.weight - self.latest_weight
    }

    pub(super) fn droppable_frames(&self) -> usize {
        self.droppable_frames as usize
    }

    pub(super) fn push(&mut self, chunk: Arc<Chunk>, prefix: Option<Prefix>) {
        self.count(&chunk);
        self.chunks
            .insert(self.chunks.len(), Entry { chunk, prefix });
    }

    /// Queues a control frame ahead of the data, but after earlier control frames.
    pub(super) fn push_urgent(&mut self, chunk: Arc<Chunk>) {
        if self.urgent == MAX_URGENT {
            self.remove(usize::from(self.offset > 0));
            self.urgent -= 1;
        }
        self.count(&chunk);
        let at = self.first_movable();
        self.chunks.insert(
            at,
            Entry {
                chunk,
                prefix: None,
            },
        );
        self.urgent = at as u32 + 1;
    }

    /// Fills `slices` with what is to be written next, and tells how many it used. Chunks that
    /// need a prefix are completed in `scratch`.
    pub(super) fn gather<'a>(
        &'a self,
        scratch: &'a mut Scratch,
        slices: &mut [IoSlice<'a>],
    ) -> usize {
        let (mut taken, mut to_complete) = (0, 0);
        while let Some(entry) = self.chunks.get(taken)
            && taken < slices.len()
            && to_complete < SCRATCH_BYTES
        {
            if entry.prefix.is_some() {
                to_complete += entry.head().len();
            }
            taken += 1;
        }
        let entries = self.chunks.iter().take(taken);
        let prefixed = (entries.clone()).filter_map(|e| Some((&e.chunk, e.prefix.as_ref()?)));
        let (mut completed, mut written) = (scratch.complete(prefixed), self.offset);
        let parts = entries.flat_map(|entry| {
            let mut head = entry.head();
            if entry.prefix.is_some() {
                (head, completed) = completed.split_at(head.len());
            }
            [head, entry.tail()]
        });
        let unwritten = parts.filter_map(|part| {
            let skipped = written.min(part.len());
            written -= skipped;
            (skipped < part.len()).then(|| IoSlice::new(&part[skipped..]))
        });
        slices
            .iter_mut()
            .zip(unwritten)
            .map(|(slice, part)| *slice = part)
            .count()
    }

    /// All that is queued, if it lies ready in one piece.
    pub(super) fn as_single(&self) -> Option<&[u8]> {
        let only = self.chunks.get(0).filter(|_| self.chunks.len() == 1)?;
        (only.prefix.is_none() && only.tail().is_empty()).then(|| &only.head()[self.offset..])
    }

    pub(super) fn advance(&mut self, written: usize) {
        self.offset += written;
        while let Some(first) = self.chunks.get(0)
            && first.len() <= self.offset
        {
            self.offset -= first.len();
            self.urgent = self.urgent.saturating_sub(1);
            self.remove(0);
        }
    }

    /// Drops all that can go without cutting a frame short. Returns the frames dropped.
    pub(super) fn drop_unsent(&mut self) -> usize {
        self.drop_where(|_| true)
    }

    /// Keeps the newest frame of each key, of at most `max_keys`. Returns the frames dropped.
    pub(super) fn drop_superseded(&mut self, max_keys: usize) -> usize {
        if self.latest_weight == 0 {
            return 0;
        }
        let mut keys = HashSet::new();
        self.drop_where(|chunk| match chunk.policy {
            Policy::KeepLatest(key) => keys.len() == max_keys || !keys.insert(key),
            Policy::Disconnect | Policy::DropOldest => false,
        })
    }

    /// Drops the oldest [`Policy::DropOldest`] frames to get within both limits, but for size
    /// alone never the last. Returns the frames dropped.
    pub(super) fn drop_oldest(&mut self, max_frames: usize, max_backlog: usize) -> usize {
        let (mut dropped, mut at) = (0, self.first_movable());
        while let Some(chunk) = self.chunks.get(at) {
            let mut excess = self.droppable_frames().saturating_sub(max_frames);
            if self.backlog() > max_backlog && at + 1 < self.chunks.len() {
                excess = excess.max(1);
            }
            if excess == 0 {
                break;
            } else if chunk.policy != Policy::DropOldest {
                at += 1;
            } else if excess >= chunk.frames {
                dropped += self.remove(at);
            } else {
                let (chunk, prefix) = (chunk.without_first(excess), chunk.prefix.clone());
                self.remove(at);
                self.count(&chunk);
                self.chunks.insert(at, Entry { chunk, prefix });
                dropped += excess;
            }
        }
        dropped
    }

    fn first_movable(&self) -> usize {
        (self.urgent as usize).max(usize::from(self.offset > 0))
    }

    /// Asks `is_dropped` about each chunk that may go, from the newest to the oldest.
    fn drop_where(&mut self, mut is_dropped: impl FnMut(&Chunk) -> bool) -> usize {
        let mut dropped = 0;
        for at in (self.first_movable()..self.chunks.len()).rev() {
            if self.chunks.get(at).is_some_and(|chunk| is_dropped(chunk)) {
                dropped += self.remove(at);
            }
        }
        dropped
    }

    fn remove(&mut self, at: usize) -> usize {
        let Some(chunk) = self.chunks.remove(at) else {
            return 0;
        };
        self.discount(&chunk);
        chunk.frames
    }

    fn count(&mut self, chunk: &Chunk) {
        let (latest_weight, droppable_frames) = shares(chunk);
        self.weight += chunk.weight();
        self.latest_weight += latest_weight;
        self.droppable_frames += droppable_frames;
    }

    fn discount(&mut self, chunk: &Chunk) {
        let (latest_weight, droppable_frames) = shares(chunk);
        self.weight -= chunk.weight();
        self.latest_weight -= latest_weight;
        self.droppable_frames -= droppable_frames;
    }
}

impl Deref for Entry {
    type Target = Chunk;

    fn deref(&self) -> &Chunk {
        &self.chunk
    }
}

/// What a chunk adds to `latest_weight` and to `droppable_frames`.
fn shares(chunk: &Chunk) -> (usize, u32) {
    match chunk.policy {
        Policy::Disconnect => (0, 0),
        Policy::DropOldest => (0, chunk.frames as u32),
        Policy::KeepLatest(_) => (chunk.weight(), chunk.frames as u32),
    }
}
