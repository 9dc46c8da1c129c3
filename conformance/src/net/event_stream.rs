//! Server-Sent Events (HTML, section 9.2). What a browser would silently lose is a fault here.

use std::{fmt, mem, time::Duration};

use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::{Endpoint, Network, Request, Response, frame::LARGEST_MESSAGE, http::begin};
use crate::{
    check::{Verdict, ensure, failure},
    transcript::Transcript,
};

/// What makes a browser fire an event.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Event {
    /// Only one that came with this event.
    pub(crate) id: Option<String>,
    pub(crate) kind: Option<String>,
    pub(crate) data: String,
}

pub(crate) struct EventStream {
    pub(crate) response: Response,
    /// How long to wait for an event.
    pub(crate) patience: Duration,
    body: Incoming,
    parser: Parser,
    label: String,
    transcript: Transcript,
}

#[derive(Default)]
struct Parser {
    buffer: Vec<u8>,
    /// This much of the buffer has no line end.
    searched: usize,
    /// An LF that comes next belongs to the last line's end.
    is_after_cr: bool,
    has_begun: bool,
    /// Each line of its data still has an LF after it.
    unfinished: Event,
    cursor: Option<String>,
    retry: Option<u64>,
}

impl Network {
    /// A stream, or the head of the response that refused it.
    pub(crate) async fn listen(
        &self,
        to: &Endpoint,
        request: Request,
    ) -> Verdict<Result<EventStream, Response>> {
        const EXPECTED: &str = "the head of a response, before any event";
        let request = request.header("Accept", "text/event-stream").addressed(to);
        let label = self.transcript.next_label();
        self.transcript.note(format_args!("{label} > {request}"));
        let stream = self.dial(to, request.identity).await?;
        let answer = self.in_time(EXPECTED, begin(stream, request)).await?;
        let (response, body) = answer.map_err(|error| failure(EXPECTED, error))?;
        self.transcript.note(format_args!("{label} < {response}"));
        if response.status != 200 {
            return Ok(Err(response));
        }
        let content_type = response.header("Content-Type").unwrap_or_default();
        let media_type = content_type.split(';').next().unwrap_or_default().trim();
        let is_stream = media_type.eq_ignore_ascii_case("text/event-stream");
        ensure(is_stream, "the type text/event-stream", &response)?;
        Ok(Ok(EventStream {
            response,
            patience: self.timeout,
            body,
            parser: Parser::default(),
            label,
            transcript: self.transcript.clone(),
        }))
    }
}

impl EventStream {
    pub(crate) async fn next(&mut self, expected: &str) -> Verdict<Event> {
        let event = self.next_or_end(expected).await?;
        event.ok_or_else(|| failure(expected, "the end of the stream"))
    }

    pub(crate) async fn next_or_end(&mut self, expected: &str) -> Verdict<Option<Event>> {
        self.read_until(expected, |_| false).await
    }

    /// Waits until a browser would have an id to resume from. No event may come first.
    pub(crate) async fn bare_id(&mut self) -> Verdict<String> {
        const EXPECTED: &str = "an id with no event";
        match (
            self.read_until(EXPECTED, |it| it.cursor.is_some()).await?,
            &self.parser.cursor,
        ) {
            (Some(event), _) => Err(failure(EXPECTED, event)),
            (None, None) => Err(failure(EXPECTED, "the end of the stream")),
            (None, Some(cursor)) => Ok(cursor.clone()),
        }
    }

    /// The delay before a reconnect that the server has last asked for, in milliseconds.
    pub(crate) fn retry(&self) -> Option<u64> {
        self.parser.retry
    }

    async fn read_until(
        &mut self,
        expected: &str,
        is_done: fn(&Parser) -> bool,
    ) -> Verdict<Option<Event>> {
        let patience = self.patience;
        match timeout(patience, self.read(is_done)).await {
            Ok(event) => event.map_err(|fault| failure(expected, fault)),
            Err(_) => Err(failure(
                expected,
                format!("nothing of the kind within {patience:?}"),
            )),
        }
    }

    async fn read(&mut self, is_done: fn(&Parser) -> bool) -> Result<Option<Event>, &'static str> {
        loop {
            let event = self.parser.next()?;
            if event.is_some() || is_done(&self.parser) {
                return Ok(event);
            }
            // A browser takes a broken connection as it does an orderly end.
            let Some(Ok(frame)) = self.body.frame().await else {
                self.transcript
                    .note(format_args!("{} < the end of the stream", self.label));
                return Ok(None);
            };
            let bytes = frame.into_data().unwrap_or_default();
            let shown = String::from_utf8_lossy(&bytes).replace('\n', "\\n");
            self.transcript
                .note(format_args!("{} < {shown}", self.label));
            self.parser.buffer.extend_from_slice(&bytes);
        }
    }
}

impl Parser {
    fn next(&mut self) -> Result<Option<Event>, &'static str> {
        while let Some(line) = self.line()? {
            if !line.is_empty() {
                self.field(&line)?;
                continue;
            }
            let mut event = mem::take(&mut self.unfinished);
            self.cursor = event.id.clone().or(self.cursor.take());
            if event.data.pop().is_some() {
                return Ok(Some(event));
            }
        }
        match self.buffer.len() + self.unfinished.data.len() {
            ..=LARGEST_MESSAGE => Ok(None),
            _ => Err("an event of more than 64 MiB"),
        }
    }

    fn line(&mut self) -> Result<Option<String>, &'static str> {
        if !self.buffer.is_empty() && mem::take(&mut self.is_after_cr) && self.buffer[0] == b'\n' {
            self.buffer.remove(0);
        }
        let fresh = &self.buffer[self.searched..];
        let Some(at) = fresh.iter().position(|byte| matches!(byte, b'\r' | b'\n')) else {
            self.searched = self.buffer.len();
            return Ok(None);
        };
        let rest = self
            .buffer
            .split_off(mem::take(&mut self.searched) + at + 1);
        let mut line = mem::replace(&mut self.buffer, rest);
        self.is_after_cr = line.pop() == Some(b'\r');
        if !mem::replace(&mut self.has_begun, true) && line.starts_with("\u{feff}".as_bytes()) {
            line.drain(..3);
        }
        String::from_utf8(line)
            .map(Some)
            .map_err(|_| "a line that is not UTF-8")
    }

    fn field(&mut self, line: &str) -> Result<(), &'static str> {
        let (name, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match name {
            "" => {}
            "data" => self.unfinished.data.extend([value, "\n"]),
            "event" => self.unfinished.kind = Some(value.to_owned()).filter(|it| !it.is_empty()),
            "id" if value.contains('\0') => return Err("an id with a NUL"),
            "id" => self.unfinished.id = Some(value.to_owned()),
            "retry" => {
                let millis = value.parse().ok().filter(|_| !value.starts_with('+'));
                self.retry = Some(millis.ok_or("a `retry` that is not a number")?);
            }
            _ => return Err("a line that is neither a known field nor a comment"),
        }
        Ok(())
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = self.kind.as_deref().unwrap_or("message");
        write!(f, "a `{kind}` event with the data {:?}", self.data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: &[u8], piece: usize) -> Result<(Vec<Event>, Parser), &'static str> {
        let (mut events, mut parser) = (Vec::new(), Parser::default());
        for piece in bytes.chunks(piece) {
            parser.buffer.extend(piece);
            while let Some(event) = parser.next()? {
                events.push(event);
            }
        }
        Ok((events, parser))
    }

    #[test]
    fn a_stream_means_the_same_however_it_is_cut() {
        let stream = "\u{feff}:\nretry: 7\n\nevent: a\r\nid:1\rdata:  é\r\ndata\n\r\ndata:\n\nid: 2\n\nid: 3\ndata: cut\n";
        let first = Event {
            id: Some("1".into()),
            kind: Some("a".into()),
            data: " é\n".into(),
        };
        for piece in 1..=stream.len() {
            let (events, parser) = parse(stream.as_bytes(), piece).unwrap();
            assert_eq!(events, [first.clone(), Event::default()]);
            assert_eq!(
                (parser.cursor.as_deref(), parser.retry),
                (Some("2"), Some(7))
            );
        }
    }

    #[test]
    fn what_a_browser_would_lose_is_refused() {
        let lines: [&[u8]; 5] = [
            b"data: \xff\n",
            b"Data: a\n",
            b"id: \0\n",
            b"retry: +1\n",
            b"retry: 1s\n",
        ];
        for line in lines {
            assert!(parse(line, 1).is_err(), "{line:x?}");
        }
    }
}
