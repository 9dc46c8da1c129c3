//! Publish bodies in every format: what is accepted holds valid JSON, with or without a BOM.

#![no_main]

use isogloss_core::Json;
use isogloss_fuzz::{assert_json, publish::parse};

const TYPES: [&str; 4] = [
    "application/json",
    "application/x-ndjson",
    "application/msgpack",
    "",
];

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    for content_type in TYPES {
        let Ok(events) = parse(content_type, body) else {
            continue;
        };
        for event in &events {
            for json in [event.data(), event.old(), event.meta()]
                .into_iter()
                .flatten()
            {
                assert_json(json.as_str());
                assert_eq!(Json::parse(json.as_str()).ok().as_ref(), Some(json));
                for (_, value) in json.members().unwrap_or_default() {
                    assert_json(value);
                }
            }
        }
        if !content_type.ends_with("msgpack") && body.is_ascii() && !body.contains(&0) {
            let with_mark = parse(content_type, &["\u{feff}".as_bytes(), body].concat());
            assert_eq!(format!("{:?}", with_mark.unwrap()), format!("{events:?}"));
        }
    }
});
