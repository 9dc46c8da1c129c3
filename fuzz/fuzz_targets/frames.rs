//! The listener's frame decoder: how reads cut a stream must make no difference.

#![no_main]

// Private to the listener, whose public API would need a socket for each input.
#[allow(dead_code)]
#[path = "../../servers/listener/src/connection/frames.rs"]
mod frames;
#[path = "../../servers/listener/src/connection/inflate.rs"]
mod inflate;

use frames::{Decoder, Incoming, Rules};
use isogloss_core::CloseReason;

const MAX_MESSAGE_BYTES: usize = 1000;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [read_size, stream @ ..] = input else {
        return;
    };
    let rules = Rules {
        max_message_bytes: MAX_MESSAGE_BYTES,
        is_compressed: read_size % 2 == 1,
    };
    let whole = decode(stream, usize::MAX, rules);
    assert_eq!(whole, decode(stream, usize::from(*read_size) + 1, rules));
    for incoming in whole.0 {
        match incoming {
            Incoming::Message(message) => assert!(message.as_bytes().len() <= MAX_MESSAGE_BYTES),
            Incoming::Ping(payload) => assert!(payload.len() <= 125),
            Incoming::Close(code) => {
                assert!(matches!(code, None | Some(1000..=1003 | 1007..=1014 | 3000..=4999)))
            }
        }
    }
});

fn decode(stream: &[u8], read_size: usize, rules: Rules) -> (Vec<Incoming>, Option<CloseReason>) {
    let (mut decoder, mut decoded) = (Decoder::default(), Vec::new());
    for read in stream.chunks(read_size) {
        decoder.feed(read);
        while let Some(next) = decoder.next(rules).transpose() {
            match next {
                Ok(incoming) => decoded.push(incoming),
                Err(violation) => return (decoded, Some(violation)),
            }
        }
    }
    (decoded, None)
}
