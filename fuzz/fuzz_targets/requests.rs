//! The listener's reader of plain requests, and its answer to an offer of compression.

#![no_main]

// Private to the listener, whose public API would need a socket for each input.
#[path = "../../servers/listener/src/extensions.rs"]
mod extensions;
#[allow(dead_code)]
#[path = "../../servers/listener/src/http1/plain.rs"]
mod plain;

use bytes::Bytes;
use plain::Found;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let input = Bytes::copy_from_slice(input);
    let Found::Whole(request, len) = plain::find(&input) else {
        return;
    };
    // Where it ends must not depend on what follows it.
    assert!(matches!(plain::find(&input.slice(..len)), Found::Whole(_, same) if same == len));
    assert!(matches!(plain::find(&input.slice(..len - 1)), Found::Part));
    let headers = request.headers();
    assert!(!headers.contains_key("transfer-encoding"));
    assert!(headers.get_all("content-length").iter().count() <= 1);
    assert!(
        extensions::agree_on_deflate(headers).is_none()
            || headers.contains_key("sec-websocket-extensions")
    );
});
