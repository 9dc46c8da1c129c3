//! Reading ahead while a command waits, to learn whether its client is still there.

use std::future::{pending, poll_fn};

use isogloss_core::CloseFrame;
use isogloss_core::transport::Mount;

use super::Link;
use super::driver::{echo, poll_input};
use super::frames::{Decoder, Incoming};

/// Past this, the client is taken to be there, and its socket holds it back as usual.
const MAX_AHEAD_BYTES: usize = 128 * 1024;

/// Ends once the client has gone and left nothing with an effect behind, with the answer to its
/// close frame if it sent one. All that is read is left in `decoder`.
pub(super) async fn departure(
    link: &Link,
    decoder: &mut Decoder,
    mount: &Mount,
) -> Option<CloseFrame> {
    let mut scout = decoder.clone();
    loop {
        match scout.next(usize::MAX) {
            Ok(Some(Incoming::Close(code))) => return Some(echo(code)),
            Ok(Some(Incoming::Ping(_))) => {}
            Ok(Some(Incoming::Message(message))) if !mount.has_effect(&message) => {}
            Ok(None) if decoder.unread_bytes() < MAX_AHEAD_BYTES => {
                let read = poll_fn(|cx| {
                    poll_input(link, cx, |bytes| {
                        decoder.feed(bytes);
                        scout.feed(bytes);
                    })
                });
                if !read.await {
                    return None;
                }
            }
            _ => return pending().await,
        }
    }
}
