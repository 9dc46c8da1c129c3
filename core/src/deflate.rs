//! Compressing a message by RFC 7692, with no context kept from one to the next.
//!
//! That is what lets all of a message's readers share the result, and spares a connection a
//! compressor of its own.

use std::cell::RefCell;

use bytes::Bytes;
use flate2::{Compress, Compression, FlushCompress};

/// A shorter message gains too little.
const MIN_BYTES: usize = 256;

/// A low one, since the publisher waits while its events are compressed.
const LEVEL: u32 = 2;

/// How a flush ends. The receiver puts it back.
const TRAILER: [u8; 4] = [0, 0, 0xFF, 0xFF];

/// The length of a [`stored_header`].
pub(crate) const STORED_HEADER_BYTES: usize = 5;

thread_local! {
    static COMPRESSOR: RefCell<Compress> =
        RefCell::new(Compress::new(Compression::new(LEVEL), false));
}

/// The compressed payload, if that is worth sending.
pub(crate) fn compress(payload: &[u8]) -> Option<Bytes> {
    if payload.len() < MIN_BYTES {
        return None;
    }
    // The compressor writes no more than there is room for.
    let mut compressed = Vec::with_capacity(payload.len());
    COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.reset();
        (compressor.compress_vec(payload, &mut compressed, FlushCompress::Sync)).ok()
    })?;
    if compressed.len() >= payload.len() || !compressed.ends_with(&TRAILER) {
        return None;
    }
    compressed.truncate(compressed.len() - TRAILER.len());
    compressed.shrink_to_fit();
    Some(compressed.into())
}

/// Starts a block of `len` bytes that are not compressed. Put before a compressed payload, it gives
/// each reader a start of its own.
pub(crate) fn stored_header(len: u16) -> [u8; STORED_HEADER_BYTES] {
    let [low, high] = len.to_le_bytes();
    [0, low, high, !low, !high]
}
