//! The publishing connection. Like an ordinary client, it awaits each answer before it asks again.

use std::io::Write;

use anyhow::{Result, ensure};
use isogloss_record::wire::{ClientMessage, ServerMessage, SubmissionCode};
use isogloss_record::{Flags, Kind, Record, SecretKey};
use memchr::memmem;

use super::frames::{BINARY, FrameReader, push_masked};
use super::shape::{Event, Shape};
use super::wire::{HOST, NATS_CONNECT, Wire};

/// The protocol's side of a publisher, with no socket.
pub(super) struct Publisher {
    wire: Wire,
    is_redis: bool,
    secret: String,
    author: SecretKey,
    /// Answers that are still to come.
    awaited: usize,
    /// The server has answered, and takes no further request on this connection.
    pub(super) is_dismissed: bool,
    input: Vec<u8>,
    /// Present once a WebSocket upgrade is done.
    frames: Option<FrameReader>,
}

impl Publisher {
    /// A publisher, and what it sends first.
    pub(super) fn new(wire: Wire, secret: &str) -> Result<(Self, String)> {
        let opening = match wire {
            Wire::Record => wire.opening(secret, 0, wire.topic())?,
            Wire::Nats => format!("{NATS_CONNECT}PING\r\n"),
            _ => String::new(),
        };
        let publisher = Self {
            wire,
            is_redis: false,
            secret: secret.into(),
            author: SecretKey::generate()?,
            awaited: usize::from(!opening.is_empty()),
            is_dismissed: false,
            input: Vec::new(),
            frames: None,
        };
        Ok((publisher, opening))
    }

    /// Has it publish to a Redis that the server reads, instead of to the server.
    pub(super) fn through_redis(self, is_redis: bool) -> Self {
        Self { is_redis, ..self }
    }

    pub(super) fn is_ready(&self) -> bool {
        self.awaited == 0
    }

    pub(super) fn request(&mut self, shape: &Shape, number: usize) -> Result<Vec<u8>> {
        let events = shape.events(number);
        let (request, answers) = match self.wire {
            _ if self.is_redis => redis_commands(shape.topic, events)?,
            Wire::Record => self.submissions(events)?,
            Wire::Nats => (nats_commands(shape, events)?, 1),
            Wire::Pusher => (super::pusher::batch(&self.secret, shape, events)?, 1),
            Wire::Nchan => nchan_posts(shape.topic, events)?,
            _ => (self.post(shape.topic, events)?, 1),
        };
        self.awaited = answers;
        Ok(request)
    }

    pub(super) fn take(&mut self, bytes: &[u8]) -> Result<()> {
        match self.wire {
            _ if self.is_redis => self.take_counts(bytes),
            Wire::Record => self.take_results(bytes),
            Wire::Nats => self.take_lines(bytes),
            Wire::Nchan => self.take_responses(bytes),
            _ => self.take_response(bytes),
        }
    }

    fn post(&self, topic: &str, events: impl Iterator<Item = Event>) -> Result<Vec<u8>> {
        let tenant = if self.wire == Wire::Mosaic {
            "default"
        } else {
            HOST
        };
        let mut body = Vec::new();
        for Event { id, data } in events {
            body.push(if body.is_empty() { b'[' } else { b',' });
            write!(
                body,
                r#"{{"tenant":"{tenant}","topic":"{topic}","id":"{id}","op":"update","data":{data}}}"#
            )?;
        }
        body.push(b']');
        let head = format!(
            "POST /_isogloss/publish HTTP/1.1\r\nHost: {HOST}\r\nAuthorization: Bearer {}\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n",
            self.secret,
            body.len(),
        );
        Ok([head.as_bytes(), &body].concat())
    }

    fn submissions(&self, events: impl Iterator<Item = Event>) -> Result<(Vec<u8>, usize)> {
        let (mut frames, mut count) = (Vec::new(), 0);
        for event in events {
            let record = Record::builder(Kind::CHAT)
                .flags(Flags::EPHEMERAL)
                .payload(event.data);
            let record = record.sign(&self.author)?;
            let submission = ClientMessage::Submission {
                record: record.as_bytes(),
            };
            push_masked(&mut frames, BINARY, &submission.encode()?);
            count += 1;
        }
        Ok((frames, count))
    }

    /// Every server's answer is a JSON object with no other inside.
    fn take_response(&mut self, bytes: &[u8]) -> Result<()> {
        self.input.extend_from_slice(bytes);
        let is_ok = self
            .input
            .iter()
            .zip(b"HTTP/1.1 200")
            .all(|(got, wanted)| got == wanted);
        ensure!(is_ok, "publishing got {}", self.input.escape_ascii());
        if self.input.trim_ascii_end().ends_with(b"}") {
            self.is_dismissed = memmem::find(&self.input, b"\r\nconnection: close").is_some();
            self.input.clear();
            self.awaited = 0;
        }
        Ok(())
    }

    /// Nchan's answers hold no empty line, so each ends one head.
    fn take_responses(&mut self, bytes: &[u8]) -> Result<()> {
        self.input.extend_from_slice(bytes);
        while let Some(end) = memmem::find(&self.input, b"\r\n\r\n") {
            let head = &self.input[..end];
            let is_ok = memmem::find(head, b"HTTP/1.1 20").is_some() && self.awaited > 0;
            ensure!(is_ok, "publishing got {}", head.escape_ascii());
            self.awaited -= 1;
            self.input.drain(..end + 4);
        }
        Ok(())
    }

    /// Redis answers each message with the number of its listeners.
    fn take_counts(&mut self, bytes: &[u8]) -> Result<()> {
        const ONE: &[u8] = b":1\r\n";
        self.input.extend_from_slice(bytes);
        let count = self.input.len() / ONE.len();
        let is_ok = self.input.chunks_exact(ONE.len()).all(|it| it == ONE);
        ensure!(
            is_ok && count <= self.awaited,
            "publishing got {}",
            self.input.escape_ascii()
        );
        self.awaited -= count;
        self.input.drain(..count * ONE.len());
        Ok(())
    }

    fn take_lines(&mut self, bytes: &[u8]) -> Result<()> {
        self.input.extend_from_slice(bytes);
        if self.input.ends_with(b"\n") && Wire::Nats.confirms(&std::mem::take(&mut self.input))? {
            self.awaited = 0;
        }
        Ok(())
    }

    fn take_results(&mut self, bytes: &[u8]) -> Result<()> {
        let Some(frames) = &mut self.frames else {
            self.input.extend_from_slice(bytes);
            if memmem::find(&self.input, b"\r\n\r\n").is_some() {
                let response = std::mem::take(&mut self.input);
                ensure!(
                    response.starts_with(b"HTTP/1.1 101"),
                    "an upgrade got {}",
                    response.escape_ascii()
                );
                (self.frames, self.awaited) = (Some(FrameReader::default()), 0);
            }
            return Ok(());
        };
        frames.feed(bytes, |piece| {
            if piece.opcode != BINARY {
                return Ok(());
            }
            self.input.extend_from_slice(piece.bytes);
            if piece.ends_message {
                let result = ServerMessage::decode(&self.input)?;
                let is_ok = matches!(
                    result,
                    ServerMessage::SubmissionResult {
                        code: SubmissionCode::OK,
                        ..
                    }
                );
                ensure!(is_ok && self.awaited > 0, "a submission got {result:?}");
                self.awaited -= 1;
                self.input.clear();
            }
            Ok(())
        })
    }
}

/// Nchan takes one event a request, so a batch is pipelined.
fn nchan_posts(topic: &str, events: impl Iterator<Item = Event>) -> Result<(Vec<u8>, usize)> {
    let (mut requests, mut count) = (Vec::new(), 0);
    for Event { data, .. } in events {
        write!(
            requests,
            "POST /publish?topic={topic} HTTP/1.1\r\nHost: {HOST}\r\nContent-Length: {}\r\n\r\n{data}",
            data.len()
        )?;
        count += 1;
    }
    Ok((requests, count))
}

/// NATS passes bytes on unread, so here it is the publisher that writes Cozy's message.
fn nats_commands(shape: &Shape, events: impl Iterator<Item = Event>) -> Result<Vec<u8>> {
    let (mut commands, topic) = (Vec::new(), shape.topic);
    for Event { id, data } in events {
        let message = crate::peers::cozy_message("update", topic, &id, &data);
        match shape.rooms {
            Some(_) => write!(commands, "PUB {topic}.{id}")?,
            None => write!(commands, "PUB {topic}")?,
        }
        write!(commands, " {}\r\n{message}\r\n", message.len())?;
    }
    commands.extend(b"PING\r\n");
    Ok(commands)
}

/// A `PUBLISH` for each event, in the form of Cozy's server, and their number.
fn redis_commands(topic: &str, events: impl Iterator<Item = Event>) -> Result<(Vec<u8>, usize)> {
    let (mut commands, mut count) = (Vec::new(), 0);
    for Event { data, .. } in events {
        let message = format!(r#"{topic},{{"domain":"{HOST}","verb":"UPDATED","doc":{data}}}"#);
        commands.extend(b"*3\r\n$7\r\nPUBLISH\r\n$15\r\nrealtime:events\r\n");
        write!(commands, "${}\r\n{message}\r\n", message.len())?;
        count += 1;
    }
    Ok((commands, count))
}
