//! Inflating a client's message by RFC 7692, with no context kept from one to the next.

use std::cell::RefCell;

use flate2::{Decompress, FlushDecompress, Status};
use isogloss_core::CloseReason;

/// What the sender has cut off, and an empty final block, which a message cut short cannot reach.
const ENDING: [u8; 9] = [0, 0, 0xFF, 0xFF, 1, 0, 0, 0xFF, 0xFF];

const WINDOW_BYTES: usize = 32 * 1024;

/// A sender may mark a block as the final one, and go on. Each time, the window has to be copied.
const MAX_RESTARTS: usize = 64;

thread_local! {
    static DECOMPRESSOR: RefCell<Decompress> = RefCell::new(Decompress::new(false));
}

/// The most that a message of `bytes` may take when compressed: noise grows a little.
pub(super) fn compressed_limit(bytes: usize) -> usize {
    bytes.saturating_add(bytes / 7 + 64)
}

/// Stops as soon as the message is found to be longer than `limit`.
pub(super) fn inflate(mut payload: Vec<u8>, limit: usize) -> Result<Vec<u8>, CloseReason> {
    payload.extend(ENDING);
    let (mut rest, mut message) = (&payload[..], Vec::<u8>::new());
    let mut restarts = 0..MAX_RESTARTS;
    DECOMPRESSOR.with_borrow_mut(|decompressor| {
        decompressor.reset(false);
        loop {
            if message.len() == message.capacity() {
                let wanted = message.len().max(4 * payload.len());
                message.reserve_exact(wanted.min((limit - message.len()).saturating_add(1)));
            }
            let (taken, made) = (decompressor.total_in(), message.len());
            let status = decompressor.decompress_vec(rest, &mut message, FlushDecompress::None);
            let taken = (decompressor.total_in() - taken) as usize;
            rest = &rest[taken..];
            match status {
                _ if message.len() > limit => return Err(CloseReason::TooLarge),
                Ok(Status::StreamEnd) if rest.len() <= ENDING.len() => return Ok(message),
                Ok(Status::StreamEnd) => {
                    restarts.next().ok_or(CloseReason::TooLarge)?;
                    decompressor.reset(false);
                    let window = &message[message.len().saturating_sub(WINDOW_BYTES)..];
                    (decompressor.set_dictionary(window)).map_err(|_| CloseReason::InvalidData)?;
                }
                Ok(_) if taken > 0 || message.len() > made => {}
                _ => return Err(CloseReason::InvalidData),
            }
        }
    })
}
