//! Where chunks get their prefixes on the way to a socket.

use std::ptr;
use std::sync::{Arc, Weak};

use super::{Chunk, Prefix};

/// The heads of some chunks, end to end. Sockets that are written in a row mostly want the same
/// chunks, so the last one's heads are kept, and only the prefixes are written again.
#[derive(Debug)]
pub(super) struct Scratch {
    heads: Vec<u8>,
    /// Whose heads those are. A weak reference keeps the address from being used again.
    chunks: Vec<Weak<Chunk>>,
}

impl Scratch {
    pub(super) const fn new() -> Self {
        Self {
            heads: Vec::new(),
            chunks: Vec::new(),
        }
    }

    /// The heads of `chunks`, each with its prefix in its gaps.
    pub(super) fn complete<'a>(
        &mut self,
        chunks: impl Iterator<Item = (&'a Arc<Chunk>, &'a Prefix)>,
    ) -> &[u8] {
        let mut end = 0;
        for (at, (chunk, prefix)) in chunks.enumerate() {
            let held = self.chunks.get(at).map(Weak::as_ptr);
            if !held.is_some_and(|held| ptr::eq(held, Arc::as_ptr(chunk))) {
                self.chunks.truncate(at);
                self.chunks.push(Arc::downgrade(chunk));
                self.heads.truncate(end);
                self.heads.extend_from_slice(chunk.head());
            }
            chunk.fill_in(prefix, &mut self.heads[end..]);
            end += chunk.head().len();
        }
        &self.heads[..end]
    }
}
