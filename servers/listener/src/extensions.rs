//! Agreeing on permessage-deflate, by RFC 7692.

use http::{HeaderMap, HeaderValue, header};

/// Neither side keeps a context, so messages are shared and a connection holds no window.
const AGREED: &str = "permessage-deflate; server_no_context_takeover; client_no_context_takeover";
const AGREED_WITH_WINDOW: &str = "permessage-deflate; server_no_context_takeover; \
    client_no_context_takeover; server_max_window_bits=15";

/// The answer to the first offer that can be taken.
pub(crate) fn agree_on_deflate(request: &HeaderMap) -> Option<HeaderValue> {
    let lists = request.get_all(header::SEC_WEBSOCKET_EXTENSIONS).iter();
    let lists = lists.filter_map(|list| list.to_str().ok());
    let agreed = lists.flat_map(|list| list.split(',')).find_map(answer);
    agreed.map(HeaderValue::from_static)
}

/// An offer of a smaller window for us is declined, since its client could share nothing.
fn answer(offer: &str) -> Option<&'static str> {
    let mut parts = offer.split(';').map(str::trim);
    parts.next().filter(|name| *name == "permessage-deflate")?;
    let (mut agreed, mut seen) = (AGREED, Vec::new());
    for parameter in parts {
        let (name, value) = match parameter.split_once('=') {
            Some((name, value)) => (name.trim_end(), Some(value.trim_start().trim_matches('"'))),
            None => (parameter, None),
        };
        match (name, value) {
            _ if seen.contains(&name) => return None,
            ("server_no_context_takeover" | "client_no_context_takeover", None)
            | (
                "client_max_window_bits",
                None | Some("8" | "9" | "10" | "11" | "12" | "13" | "14" | "15"),
            ) => {}
            ("server_max_window_bits", Some("15")) => agreed = AGREED_WITH_WINDOW,
            _ => return None,
        }
        seen.push(name);
    }
    Some(agreed)
}
