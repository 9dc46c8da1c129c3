//! Records: no accessor panics, what the builder signs is valid, and no byte of it can change.

#![no_main]

use std::hint::black_box;

use isogloss_fuzz::records::sign;
use isogloss_record::{Record, store::IndexKey};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(record) = Record::parse_trusted(input) {
        black_box((
            record.id().to_string(),
            record.address(),
            record.author(),
            record.signing_key(),
        ));
        black_box((
            record.kind(),
            record.flags(),
            record.app_flags(),
            record.timestamp(),
        ));
        black_box((
            record.tags().count(),
            record.payload(),
            IndexKey::of(&record),
        ));
        black_box((format!("{record:?}"), Record::parse(input).is_ok()));
    } else if let Some(([low, high, flip], recipe)) = input.split_first_chunk()
        && let Some(record) = sign(recipe, None)
    {
        let mut bytes = record.as_bytes().to_vec();
        let at = usize::from(u16::from_le_bytes([*low, *high])) % bytes.len();
        bytes[at] ^= flip;
        assert_eq!(Record::parse(&bytes).is_ok(), *flip == 0, "byte {at}");
    }
});
