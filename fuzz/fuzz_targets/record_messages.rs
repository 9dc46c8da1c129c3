//! The record protocol's messages: whatever decodes, encodes to the same bytes.

#![no_main]

use isogloss_record::wire::{ClientMessage, ServerMessage};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(message) = ClientMessage::decode(input) {
        assert_eq!(message.encode().unwrap(), input);
    }
    if let Ok(message) = ServerMessage::decode(input) {
        assert_eq!(message.encode().unwrap(), input);
    }
});
