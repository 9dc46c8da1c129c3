//! Server-Sent Events: their text, and the answers that begin or put off a stream.

use std::time::Duration;

use super::{HeaderMap, HeaderValue, Response, StatusCode, header};
use crate::Message;

/// Some clients report no open stream before its first byte. The `retry` undoes that of
/// [`come_back_later`], which would stay in force.
pub(crate) const OPENING: &str = ":\nretry: 3000\n\n";

/// A comment, which keeps proxies from taking the stream for idle.
pub(crate) const KEEPALIVE: &str = ":\n";

const CONTENT_TYPE: &str = "text/event-stream";

/// One message of an [event stream](crate::Endpoint::event_stream). No text that is put into it
/// can add a field or another event.
///
/// ```
/// # use isogloss_core::{Message, http::ServerEvent};
/// let event = ServerEvent::new().with_id("7").with_data("one\r\nid: 8");
/// assert_eq!(Message::from(event), "id: 7\ndata: one\ndata: id: 8\n\n".into());
/// ```
#[derive(Debug, Clone, Copy, Default)]
#[must_use]
pub struct ServerEvent<'a> {
    kind: Option<&'a str>,
    retry: Option<Duration>,
    id: Option<&'a str>,
    data: Option<&'a str>,
}

impl<'a> ServerEvent<'a> {
    /// A message with no field. Until it has data, a browser fires no event for it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the type, which keeps it from `onmessage`. CR, LF and NUL are sent as U+FFFD.
    pub fn with_type(mut self, kind: &'a str) -> Self {
        self.kind = Some(kind);
        self
    }

    /// Sets how long the client waits before it reconnects, from now on.
    pub fn with_retry(mut self, delay: Duration) -> Self {
        self.retry = Some(delay);
        self
    }

    /// Sets what the client sends back as `Last-Event-ID`. CR, LF and NUL are sent as U+FFFD.
    pub fn with_id(mut self, id: &'a str) -> Self {
        self.id = Some(id);
        self
    }

    /// Sets the data. The client gets each CR, LF or CRLF in it as LF.
    pub fn with_data(mut self, data: &'a str) -> Self {
        self.data = Some(data);
        self
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let mut field = |name: &str, value: &str| {
            for part in [name, ": ", value, "\n"] {
                out.extend_from_slice(part.as_bytes());
            }
        };
        let retry = self.retry.map(|delay| delay.as_millis().to_string());
        let breaks = ['\r', '\n', '\0'];
        for (name, value) in [
            ("event", self.kind),
            ("retry", retry.as_deref()),
            ("id", self.id),
        ] {
            match value {
                Some(value) if value.contains(breaks) => {
                    field(name, &value.replace(breaks, "\u{fffd}"));
                }
                Some(value) => field(name, value),
                None => {}
            }
        }
        let mut rest = self.data;
        while let Some(text) = rest {
            let end = text.bytes().position(|byte| matches!(byte, b'\r' | b'\n'));
            let (line, after) = text.split_at(end.unwrap_or(text.len()));
            field("data", line);
            rest = after.strip_prefix("\r\n").or(after.get(1..));
        }
        out.push(b'\n');
    }
}

impl From<ServerEvent<'_>> for Message {
    fn from(event: ServerEvent<'_>) -> Self {
        let mut text = Vec::new();
        event.write(&mut text);
        Self::Text(String::from_utf8(text).expect("made of whole characters"))
    }
}

pub(crate) fn add_headers(headers: &mut HeaderMap) {
    for (name, value) in [
        (header::CONTENT_TYPE, CONTENT_TYPE),
        (header::CACHE_CONTROL, "private, no-cache, no-store"),
        // Or nginx holds events back.
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
}

/// What a stream's client gets in place of a 503. An `EventSource` stops for good at any status
/// but 200, and comes back after a stream that ends. The delay is random, to spread a crowd.
pub(crate) fn come_back_later() -> Response {
    let millis = 1000 + getrandom::u32().unwrap_or_default() % 4000;
    let mut response = super::content(StatusCode::OK, CONTENT_TYPE, format!("retry: {millis}\n\n"));
    add_headers(response.headers_mut());
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(event: ServerEvent<'_>) -> String {
        Message::from(event).as_text().unwrap().to_owned()
    }

    #[test]
    fn data_is_split_at_every_kind_of_line_end() {
        let data = |data| text(ServerEvent::new().with_data(data));
        assert_eq!(data(""), "data: \n\n");
        assert_eq!(data(" é\n"), "data:  é\ndata: \n\n");
        assert_eq!(
            data("a\r\rb\r\n\n\ré"),
            "data: a\ndata: \ndata: b\ndata: \ndata: \ndata: é\n\n"
        );
    }

    #[test]
    fn a_type_or_an_id_stays_one_line() {
        let event = ServerEvent::new().with_type("a\nid: 1").with_id("\r\0");
        assert_eq!(
            text(event.with_retry(Duration::from_secs(1))),
            "event: a\u{fffd}id: 1\nretry: 1000\nid: \u{fffd}\u{fffd}\n\n"
        );
    }
}
