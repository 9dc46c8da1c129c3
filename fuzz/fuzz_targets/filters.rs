//! Record filters: what parses keeps its bytes and can be matched, and an empty one matches all.

#![no_main]

use std::sync::LazyLock;

use isogloss_fuzz::records::sign;
use isogloss_record::{Filter, Record, Timestamp};

static RECORDS: LazyLock<[Record; 3]> = LazyLock::new(|| {
    let recipes: [&[u8]; 3] = [
        b"\x00\x06\x01\x01\x03red",
        b"\x70\x03\x09\x01\x04blue",
        b"\x00\x00\xff\x02\x00",
    ];
    recipes.map(|recipe| sign(recipe, None).unwrap())
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(filter) = Filter::parse(input) else {
        return;
    };
    assert_eq!(filter.as_bytes(), input);
    std::hint::black_box(filter.is_open());
    for record in &*RECORDS {
        let matches = filter.matches(record, Timestamp::from_millis(5));
        assert!(matches || !input.is_empty());
    }
});
