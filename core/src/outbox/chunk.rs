//! The unit that outboxes hold and share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use crate::frame::{self, Opcode};
use crate::{Policy, deflate};

/// Whole frames of one policy, ready for the wire but for each reader's [`Prefix`].
#[derive(Debug)]
pub(crate) struct Chunk {
    head: Vec<u8>,
    /// The rest of a single large frame, which is never copied.
    tail: Bytes,
    /// Where in `head` each frame has a gap for the prefix. Empty for readers that have none.
    gaps: Vec<usize>,
    /// The frames have no headers to tell them apart. Those that may be dropped then have their
    /// `gaps` noted, even if these are of no length.
    is_bare: bool,
    pub(crate) frames: usize,
    pub(crate) policy: Policy,
    budget: Arc<Budget>,
}

/// What a feed's messages start with. It is filled in as they are written, so that feeds with
/// different prefixes share their chunks all the same.
#[derive(Debug, Clone)]
pub(crate) struct Prefix(Arc<Vec<u8>>);

/// The memory in all of a hub's chunks. A chunk counts once, however many outboxes hold it.
#[derive(Debug)]
pub(crate) struct Budget {
    used: AtomicUsize,
    limit: usize,
}

/// From this size a payload is shared and not copied.
pub(crate) const LARGE_PAYLOAD: usize = 16 * 1024;

/// Bookkeeping counts too, or empty frames could be queued without end.
const OVERHEAD: usize = 32;

impl Chunk {
    /// Frames small payloads, each with a gap of `gap` bytes before it.
    pub(crate) fn of_many<'a>(
        messages: impl ExactSizeIterator<Item = (Opcode, &'a [u8])> + Clone,
        gap: usize,
        policy: Policy,
        budget: &Arc<Budget>,
    ) -> Arc<Self> {
        let framed_len = |(opcode, payload): (Opcode, &[u8])| {
            let len = lead_len(opcode, gap) + payload.len();
            frame::header_len(opcode, len) + len
        };
        let total = messages.clone().map(framed_len).sum();
        let mut chunk = Self::empty(total, policy, budget);
        for (opcode, payload) in messages {
            chunk.start_frame(opcode, gap, payload.len());
            chunk.head.extend_from_slice(payload);
        }
        chunk.charged()
    }

    /// Frames one payload, which is shared and not copied if it is large.
    pub(crate) fn of_one(
        opcode: Opcode,
        payload: Bytes,
        gap: usize,
        policy: Policy,
        budget: &Arc<Budget>,
    ) -> Arc<Self> {
        if payload.len() < LARGE_PAYLOAD {
            return Self::of_many([(opcode, &payload[..])].into_iter(), gap, policy, budget);
        }
        let mut chunk = Self::empty(0, policy, budget);
        chunk.start_frame(opcode, gap, payload.len());
        chunk.tail = payload;
        chunk.charged()
    }

    /// A copy without the first `count` frames, which must be fewer than all.
    pub(crate) fn without_first(&self, count: usize) -> Arc<Self> {
        let mut rest = &self.head[..];
        if self.is_bare {
            rest = &rest[self.gaps[count]..];
        } else {
            for _ in 0..count {
                rest = frame::split(rest).map_or(&[], |(_, _, rest)| rest);
            }
        }
        let cut = self.head.len() - rest.len();
        let mut chunk = Self::empty(rest.len(), self.policy, &self.budget);
        chunk.head.extend_from_slice(rest);
        chunk.gaps = self.gaps.iter().skip(count).map(|gap| gap - cut).collect();
        chunk.is_bare = self.is_bare;
        chunk.frames = self.frames - count;
        chunk.charged()
    }

    pub(crate) fn len(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    /// What it counts for against an outbox's limit.
    pub(crate) fn weight(&self) -> usize {
        self.len() + OVERHEAD
    }

    pub(super) fn head(&self) -> &[u8] {
        &self.head
    }

    pub(super) fn tail(&self) -> &[u8] {
        &self.tail
    }

    /// Writes `prefix` into the gaps of a copy of the head.
    pub(super) fn fill_in(&self, prefix: &Prefix, head: &mut [u8]) {
        // Pieces of a fixed size are plain stores; a slice costs a call to `memcpy` for each gap.
        let (words, bytes) = prefix.0.as_chunks::<4>();
        for (at, word) in words.iter().enumerate() {
            self.store(*word, at * 4, head);
        }
        for (at, byte) in bytes.iter().enumerate() {
            self.store([*byte], words.len() * 4 + at, head);
        }
    }

    fn store<const N: usize>(&self, piece: [u8; N], offset: usize, head: &mut [u8]) {
        for gap in &self.gaps {
            head[gap + offset..][..N].copy_from_slice(&piece);
        }
    }

    fn empty(capacity: usize, policy: Policy, budget: &Arc<Budget>) -> Self {
        Self {
            head: Vec::with_capacity(capacity),
            tail: Bytes::new(),
            gaps: Vec::new(),
            is_bare: false,
            frames: 0,
            policy,
            budget: Arc::clone(budget),
        }
    }

    fn start_frame(&mut self, opcode: Opcode, gap: usize, payload_len: usize) {
        frame::push_header(&mut self.head, opcode, lead_len(opcode, gap) + payload_len);
        if lead_len(opcode, gap) > gap {
            self.head.extend(deflate::stored_header(gap as u16));
        }
        self.is_bare = opcode == Opcode::Bare;
        if gap > 0 || (self.is_bare && self.policy == Policy::DropOldest) {
            self.gaps.push(self.head.len());
            self.head.resize(self.head.len() + gap, 0);
        }
        self.frames += 1;
    }

    fn charged(self) -> Arc<Self> {
        self.budget.used.fetch_add(self.footprint(), Relaxed);
        Arc::new(self)
    }

    fn footprint(&self) -> usize {
        self.weight() + size_of::<Self>() + size_of_val(&self.gaps[..])
    }
}

/// What comes before a frame's shared payload: the gap, in a block of its own if that is compressed.
fn lead_len(opcode: Opcode, gap: usize) -> usize {
    match gap > 0 && opcode.is_deflated() {
        true => deflate::STORED_HEADER_BYTES + gap,
        false => gap,
    }
}

impl Prefix {
    pub(crate) fn new(bytes: &[u8]) -> Option<Self> {
        (!bytes.is_empty()).then(|| Self(Arc::new(bytes.to_vec())))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.footprint(), Relaxed);
    }
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        let used = AtomicUsize::new(0);
        Arc::new(Self { used, limit })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.used() > self.limit
    }
}
