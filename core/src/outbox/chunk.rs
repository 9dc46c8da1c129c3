//! The unit that outboxes hold and share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use crate::Policy;
use crate::frame::{self, Opcode};

/// Whole frames of one policy, ready for the wire.
#[derive(Debug)]
pub(crate) struct Chunk {
    head: Vec<u8>,
    /// The rest of a single large frame, shared between chunks whose heads differ.
    tail: Bytes,
    pub(crate) frames: usize,
    pub(crate) policy: Policy,
    budget: Arc<Budget>,
}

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
    pub(crate) fn new(
        head: Vec<u8>,
        tail: Bytes,
        frames: usize,
        policy: Policy,
        budget: &Arc<Budget>,
    ) -> Arc<Self> {
        let chunk = Self {
            head,
            tail,
            frames,
            policy,
            budget: Arc::clone(budget),
        };
        budget.used.fetch_add(chunk.footprint(), Relaxed);
        Arc::new(chunk)
    }

    /// One frame that must not be dropped.
    pub(crate) fn single(opcode: Opcode, payload: Bytes, budget: &Arc<Budget>) -> Arc<Self> {
        let len = payload.len();
        let (copied, tail) = if len < LARGE_PAYLOAD {
            (&payload[..], Bytes::new())
        } else {
            (&[][..], payload.clone())
        };
        let mut head = Vec::with_capacity(frame::header_len(len) + copied.len());
        frame::push_header(&mut head, opcode, len);
        head.extend_from_slice(copied);
        Self::new(head, tail, 1, Policy::Disconnect, budget)
    }

    /// A copy without the first `count` frames, which must be fewer than all.
    pub(crate) fn without_first(&self, count: usize) -> Arc<Self> {
        let mut rest = &self.head[..];
        for _ in 0..count {
            rest = frame::split(rest).map_or(&[], |(_, _, rest)| rest);
        }
        let frames = self.frames - count;
        Self::new(
            rest.to_vec(),
            Bytes::new(),
            frames,
            self.policy,
            &self.budget,
        )
    }

    pub(crate) fn len(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    /// What it counts for against an outbox's limit.
    pub(crate) fn weight(&self) -> usize {
        self.len() + OVERHEAD
    }

    /// The bytes from `offset` on; either part may be empty.
    pub(crate) fn parts(&self, offset: usize) -> [&[u8]; 2] {
        let in_head = offset.min(self.head.len());
        [&self.head[in_head..], &self.tail[offset - in_head..]]
    }

    fn footprint(&self) -> usize {
        self.len() + size_of::<Self>() + OVERHEAD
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
