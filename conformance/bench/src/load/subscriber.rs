//! One subscribing connection: it joins, and then counts what arrives.

use anyhow::{Result, bail, ensure};
use memchr::{memchr, memchr_iter, memmem};

use super::frames::{CLOSE, FrameReader, PING, PONG, Piece, push_masked};
use super::pusher::Member;
use super::shape::{MARK, serial_in};
use super::wire::Wire;

/// The protocol's side of a subscriber, with no socket.
pub(super) struct Subscriber {
    wire: Wire,
    stage: Stage,
    frames: FrameReader,
    /// In a presence channel, with the part of a message that has come.
    pub(super) member: Option<(Member, Vec<u8>)>,
    /// Whether events must come compressed.
    pub(super) is_compressed: bool,
    /// Events that have arrived.
    pub(super) received: usize,
    /// What is to be sent to the server.
    pub(super) replies: Vec<u8>,
}

enum Stage {
    Upgrading {
        response: Vec<u8>,
        greeting: Vec<u8>,
    },
    Confirming {
        message: Vec<u8>,
    },
    Counting,
}

impl Subscriber {
    pub(super) fn new(wire: Wire, greeting: Vec<u8>) -> Self {
        Self {
            wire,
            stage: Stage::Upgrading {
                response: Vec::new(),
                greeting,
            },
            frames: FrameReader::default(),
            member: None,
            is_compressed: false,
            received: 0,
            replies: Vec::new(),
        }
    }

    pub(super) fn is_counting(&self) -> bool {
        matches!(self.stage, Stage::Counting)
    }

    pub(super) fn expect_confirmation(&mut self) {
        self.stage = Stage::Confirming {
            message: Vec::new(),
        };
    }

    pub(super) fn take(&mut self, bytes: &[u8]) -> Result<()> {
        let Stage::Upgrading { response, greeting } = &mut self.stage else {
            return self.take_frames(bytes);
        };
        response.extend_from_slice(bytes);
        let Some(end) = memmem::find(response, b"\r\n\r\n") else {
            return Ok(());
        };
        let wanted = match self.wire.is_event_stream() {
            true => b"HTTP/1.1 200",
            false => b"HTTP/1.1 101",
        };
        ensure!(
            response.starts_with(wanted),
            "a handshake got {}",
            response.escape_ascii()
        );
        let frames = response.split_off(end + 4);
        self.replies = std::mem::take(greeting);
        match self.replies.is_empty() && self.member.is_none() {
            true => self.stage = Stage::Counting,
            false => self.expect_confirmation(),
        }
        self.take_frames(&frames)
    }

    /// The first event in each read is looked into, unless the read cuts its serial number.
    fn take_stream(&mut self, bytes: &[u8]) -> Result<()> {
        if let Some(first) = memchr(MARK, bytes).and_then(|at| bytes.get(at..at + 10)) {
            ensure!(
                serial_in(first) == Some(self.received),
                "in place of event {} came {}",
                self.received,
                first.escape_ascii(),
            );
        }
        self.received += memchr_iter(MARK, bytes).count();
        Ok(())
    }

    fn take_frames(&mut self, bytes: &[u8]) -> Result<()> {
        if self.wire.is_event_stream() {
            return self.take_stream(bytes);
        }
        // One event in each read is looked into, so that a repeat cannot make up for a loss.
        let mut is_checked = false;
        self.frames.feed(bytes, |piece: Piece<'_>| {
            match (piece.opcode, &mut self.stage) {
                (CLOSE, _) => bail!(
                    "a subscriber was closed with {}",
                    describe_close(piece.bytes)
                ),
                (PING, _) if piece.ends_message => {
                    push_masked(&mut self.replies, PONG, piece.bytes)
                }
                (PING | PONG, _) => {}
                _ if let Some((member, message)) = &mut self.member => {
                    message.extend_from_slice(piece.bytes);
                    if piece.ends_message
                        && member.take(&std::mem::take(message), &mut self.replies)?
                    {
                        self.stage = Stage::Counting;
                    }
                }
                (_, Stage::Confirming { message }) => {
                    message.extend_from_slice(&piece.content()?);
                    if piece.ends_message && self.wire.confirms(&std::mem::take(message))? {
                        self.stage = Stage::Counting;
                    }
                }
                _ if self.wire == Wire::Nats => {
                    self.received += memchr_iter(MARK, piece.bytes).count()
                }
                _ => {
                    if piece.is_whole && !is_checked {
                        is_checked = true;
                        ensure!(
                            piece.is_deflated == self.is_compressed,
                            "an event came with the wrong compression"
                        );
                        let content = piece.content()?;
                        ensure!(
                            serial_in(&content) == Some(self.received),
                            "in place of event {} came {}",
                            self.received,
                            content[..content.len().min(400)].escape_ascii(),
                        );
                    }
                    self.received += usize::from(piece.ends_message);
                }
            }
            Ok(())
        })
    }
}

fn describe_close(payload: &[u8]) -> String {
    match payload.split_first_chunk() {
        Some((code, text)) => format!("{} {}", u16::from_be_bytes(*code), text.escape_ascii()),
        None => "no code".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::Shape;
    use crate::load::frames::{TEXT, push_unmasked};

    fn receive(requests: &[usize]) -> Result<usize> {
        let mut subscriber = Subscriber::new(Wire::Mosaic, Vec::new());
        subscriber.take(b"HTTP/1.1 101 Switching Protocols\r\n\r\n")?;
        for &request in requests {
            let mut read = Vec::new();
            for event in Shape::topic("news", 1, 10).events(request) {
                push_unmasked(&mut read, TEXT, event.data.as_bytes());
            }
            subscriber.take(&read)?;
        }
        Ok(subscriber.received)
    }

    #[test]
    fn counts_events_and_refuses_holes_and_repeats() {
        assert_eq!(receive(&[0, 1, 2]).unwrap(), 30);
        assert!(receive(&[0, 2]).is_err());
        assert!(receive(&[0, 0, 2]).is_err());
    }
}
