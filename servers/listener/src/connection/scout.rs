//! Reading ahead while a command waits, to learn whether its client is still there.

use std::future::{pending, poll_fn};

use isogloss_core::CloseFrame;
use isogloss_core::transport::Mount;

use super::Link;
use super::driver::echo;
use super::frames::{Decoder, Incoming, Rules};

/// Past this, the client is taken to be there, and its socket holds it back as usual.
const MAX_AHEAD_BYTES: usize = 128 * 1024;

/// Ends once the client has gone and left nothing with an effect behind, with the answer to its
/// close frame if it sent one. All that is read is left in `decoder`.
pub(super) async fn departure(
    link: &Link,
    decoder: &mut Decoder,
    mount: &Mount,
    is_compressed: bool,
) -> Option<CloseFrame> {
    let mut scout = decoder.clone();
    // The limit is for all messages together, since compressed ones grow.
    let mut rules = Rules {
        max_message_bytes: 2 * MAX_AHEAD_BYTES,
        is_compressed,
    };
    loop {
        match scout.next(rules) {
            Ok(Some(Incoming::Close(code))) => return Some(echo(code)),
            Ok(Some(Incoming::Ping(_))) => {}
            Ok(Some(Incoming::Message(message))) if !mount.has_effect(&message) => {
                rules.max_message_bytes -= message.as_bytes().len();
            }
            Ok(None) if decoder.unread_bytes() < MAX_AHEAD_BYTES => {
                let read = poll_fn(|cx| {
                    link.poll_input(cx, |bytes| {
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
