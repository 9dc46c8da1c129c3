//! Reading what the server sends.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, ReadHalf};

use super::{BUFFER_BYTES, Info, Io, Sid};

/// The longest line, which is the `INFO` of a large cluster.
const MAX_LINE_BYTES: usize = 1 << 20;

/// The largest `max_payload` that a server can be given.
const MAX_MESSAGE_BYTES: usize = i32::MAX as usize;

#[derive(Debug, PartialEq)]
pub(crate) enum Incoming {
    Message(Message),
    Info(Info),
    Error(String),
    Ping,
    /// A `PONG` or `+OK`.
    Assent,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Message {
    pub(crate) sid: Sid,
    pub(crate) subject: String,
    pub(crate) reply: Option<String>,
    /// Nodes send no headers. The server does, to say that no one listens for a request.
    pub(crate) has_headers: bool,
    pub(crate) payload: Bytes,
}

pub(crate) struct Reader(pub(super) Decoder<ReadHalf<Box<dyn Io>>>);

pub(super) struct Decoder<R> {
    pub(super) io: R,
    buffer: BytesMut,
}

impl Reader {
    pub(crate) async fn next(&mut self) -> io::Result<Incoming> {
        self.0.next().await
    }
}

impl<R: AsyncRead + Unpin> Decoder<R> {
    pub(super) fn new(io: R) -> Self {
        let buffer = BytesMut::new();
        Self { io, buffer }
    }

    pub(super) async fn next(&mut self) -> io::Result<Incoming> {
        loop {
            if let Some((incoming, length)) = parse(&self.buffer)? {
                self.buffer.advance(length);
                return Ok(incoming);
            }
            self.buffer.reserve(BUFFER_BYTES);
            if self.io.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

/// The first thing in `bytes` and its length, once it is whole.
fn parse(bytes: &[u8]) -> io::Result<Option<(Incoming, usize)>> {
    let malformed = || io::Error::other("the server does not speak the NATS protocol");
    let Some(end) = bytes.iter().position(|byte| *byte == b'\n') else {
        return match bytes.len() > MAX_LINE_BYTES {
            true => Err(malformed()),
            false => Ok(None),
        };
    };
    let line = String::from_utf8_lossy(&bytes[..end]);
    let line = line.trim_end();
    let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
    let incoming = match verb {
        "MSG" | "HMSG" => {
            let head = Head::parse(rest, verb == "HMSG").ok_or_else(malformed)?;
            let body = bytes[end + 1..].get(..head.length + 2);
            return Ok(body.map(|body| (head.message(body), end + 1 + body.len())));
        }
        "INFO" => Incoming::Info(serde_json::from_str(rest).map_err(|_| malformed())?),
        "-ERR" => Incoming::Error(rest.trim_matches('\'').into()),
        "PING" => Incoming::Ping,
        "PONG" | "+OK" => Incoming::Assent,
        _ => return Err(malformed()),
    };
    Ok(Some((incoming, end + 1)))
}

/// `SUBJECT SID [REPLY] [HEADER_LENGTH] LENGTH`
struct Head<'a> {
    subject: &'a str,
    sid: Sid,
    reply: Option<&'a str>,
    header_length: usize,
    length: usize,
}

impl<'a> Head<'a> {
    fn parse(text: &'a str, has_headers: bool) -> Option<Self> {
        let mut words = text.split_ascii_whitespace();
        let length = words.next_back()?.parse().ok()?;
        let header_length = match has_headers {
            true => words.next_back()?.parse().ok()?,
            false => 0,
        };
        (header_length <= length && length <= MAX_MESSAGE_BYTES).then_some(Self {
            subject: words.next()?,
            sid: words.next()?.parse().ok()?,
            reply: words.next(),
            header_length,
            length,
        })
    }

    fn message(&self, body: &[u8]) -> Incoming {
        Incoming::Message(Message {
            sid: self.sid,
            subject: self.subject.into(),
            reply: self.reply.map(String::from),
            has_headers: self.header_length > 0,
            // A slice would keep the whole buffer alive, uncounted by the backlog.
            payload: Bytes::copy_from_slice(&body[self.header_length..self.length]),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_taken_before_it_is_whole() {
        let message = |reply: Option<&str>, has_headers, payload: &'static str| {
            Incoming::Message(Message {
                sid: 7,
                subject: "a.b".into(),
                reply: reply.map(String::from),
                has_headers,
                payload: payload.into(),
            })
        };
        for (text, expected) in [
            ("MSG a.b 7 4\r\nx\r\ny\r\n", message(None, false, "x\r\ny")),
            ("MSG a.b 7 r 0\r\n\r\n", message(Some("r"), false, "")),
            (
                "HMSG a.b 7  16 16\r\nNATS/1.0 503\r\n\r\n\r\n",
                message(None, true, ""),
            ),
            ("-ERR 'No Way'\r\n", Incoming::Error("No Way".into())),
            ("PING\r\n", Incoming::Ping),
        ] {
            for cut in 0..text.len() {
                assert_eq!(parse(&text.as_bytes()[..cut]).unwrap(), None);
            }
            let followed = format!("{text}PONG\r\n");
            let parsed = parse(followed.as_bytes()).unwrap();
            assert_eq!(parsed, Some((expected, text.len())));
        }
    }

    #[test]
    fn another_protocol_is_an_error() {
        let huge = format!("MSG a 1 {}\r\n", usize::MAX);
        for text in ["HTTP/1.1 400\r\n", "MSG a\r\n", "HMSG a 1 9 2\r\n", &huge] {
            assert!(parse(text.as_bytes()).is_err(), "{text}");
        }
    }
}
