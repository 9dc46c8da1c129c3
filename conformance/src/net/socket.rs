//! An open WebSocket, read strictly.

use std::{collections::VecDeque, fmt, time::Duration};

use bytes::BytesMut;
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout, timeout_at},
};

use super::{
    Frame, Network, Response, Stream,
    frame::{Hex, LARGEST_MESSAGE},
    opcode,
};
use crate::{
    check::{Verdict, ensure, failure, fits, includes},
    context::random,
    transcript::Transcript,
};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Message {
    Text(String),
    Binary(Vec<u8>),
    Pong(Vec<u8>),
    Close {
        code: Option<u16>,
        reason: String,
    },
    /// The connection ended with no close frame, or after it.
    Dropped,
}

impl Message {
    pub(crate) fn is_end(&self) -> bool {
        matches!(self, Self::Close { .. } | Self::Dropped)
    }

    pub(crate) fn json(&self) -> Option<Value> {
        let Self::Text(text) = self else { return None };
        serde_json::from_str(text).ok()
    }
}

pub(crate) struct Socket {
    /// The response to the handshake.
    pub(crate) response: Response,
    /// How long to wait for a message.
    pub(crate) patience: Duration,
    stream: Box<dyn Stream>,
    buffer: BytesMut,
    partial: Option<Frame>,
    /// Messages that [`Self::pluck`] has passed over.
    held: VecDeque<Message>,
    label: String,
    transcript: Transcript,
}

impl Socket {
    pub(super) fn new(
        stream: Box<dyn Stream>,
        buffer: BytesMut,
        response: Response,
        label: String,
        net: &Network,
    ) -> Self {
        let (patience, transcript, held) = (net.timeout, net.transcript.clone(), VecDeque::new());
        Self {
            response,
            patience,
            stream,
            buffer,
            partial: None,
            held,
            label,
            transcript,
        }
    }

    pub(crate) async fn send(&mut self, json: Value) {
        self.send_frame(&Frame::text(json)).await;
    }

    pub(crate) async fn send_frame(&mut self, frame: &Frame) {
        self.send_together(std::slice::from_ref(frame)).await;
    }

    /// Sends the frames in one write.
    pub(crate) async fn send_together(&mut self, frames: &[Frame]) {
        for frame in frames {
            self.note(format_args!(
                "> {}{frame}",
                if frame.masked { "" } else { "unmasked " }
            ));
        }
        self.write(
            &frames
                .iter()
                .map(Frame::encode)
                .collect::<Vec<_>>()
                .concat(),
        )
        .await;
    }

    /// Whether the bytes could be written.
    pub(crate) async fn send_raw(&mut self, bytes: &[u8]) -> bool {
        self.note(format_args!("> raw, {}", Hex(bytes)));
        self.write(bytes).await
    }

    /// The next message, whatever it is.
    pub(crate) async fn next(&mut self, expected: &str) -> Verdict<Message> {
        self.next_before(Instant::now() + self.patience, expected)
            .await
    }

    /// The next message, which must be JSON text.
    pub(crate) async fn json(&mut self, expected: &str) -> Verdict<Value> {
        let message = self.next(expected).await?;
        message.json().ok_or_else(|| failure(expected, message))
    }

    /// The next message, which must have at least what the pattern has.
    pub(crate) async fn expect(&mut self, pattern: Value) -> Verdict<Value> {
        let received = self.json(&format!("at least {pattern}")).await?;
        includes(pattern, &received).map(|()| received)
    }

    /// The first message of which `pick` makes something. Those before it are discarded.
    pub(crate) async fn find_map<T>(
        &mut self,
        expected: &str,
        mut pick: impl FnMut(&Message) -> Option<T>,
    ) -> Verdict<T> {
        let deadline = Instant::now() + self.patience;
        loop {
            let message = self.next_before(deadline, expected).await?;
            if let Some(found) = pick(&message) {
                return Ok(found);
            }
            ensure(!message.is_end(), expected, &message)?;
        }
    }

    /// The first message that fits the pattern. Those before it are discarded.
    pub(crate) async fn find(&mut self, pattern: Value) -> Verdict<Value> {
        let pick = |message: &Message| message.json().filter(|json| fits(&pattern, json));
        self.find_map(&format!("at least {pattern}"), pick).await
    }

    /// Waits for a wanted message, and leaves those before it to be read.
    pub(crate) async fn pluck(
        &mut self,
        expected: &str,
        wanted: impl Fn(&Message) -> bool,
    ) -> Verdict {
        let mut passed = VecDeque::new();
        let pick = |message: &Message| {
            let found = wanted(message).then_some(());
            passed.extend(found.is_none().then(|| message.clone()));
            found
        };
        self.find_map(expected, pick).await?;
        passed.append(&mut self.held);
        self.held = passed;
        Ok(())
    }

    /// Waits for a message that fits the pattern, and leaves those before it to be read.
    pub(crate) async fn pluck_json(&mut self, pattern: Value) -> Verdict {
        let wanted = |message: &Message| message.json().is_some_and(|json| fits(&pattern, &json));
        self.pluck(&format!("at least {pattern}"), wanted).await
    }

    /// Shows that the socket is still open. Messages before the pong are left to be read.
    pub(crate) async fn round_trip(&mut self) -> Verdict {
        let payload = random::<8>().to_vec();
        self.send_frame(&Frame::new(opcode::PING, payload.clone()))
            .await;
        let pong = Message::Pong(payload);
        self.pluck(&pong.to_string(), |message| *message == pong)
            .await
    }

    /// Reads up to the end of the connection, and returns how it ended.
    pub(crate) async fn end(&mut self) -> Verdict<Message> {
        let pick = |message: &Message| message.is_end().then(|| message.clone());
        self.find_map("the end of the connection", pick).await
    }

    /// Reads up to a close frame with this code, and returns its reason.
    pub(crate) async fn closed_with(&mut self, code: u16) -> Verdict<String> {
        match self.end().await? {
            Message::Close {
                code: Some(received),
                reason,
            } if received == code => Ok(reason),
            other => Err(failure(format!("close {code}"), other)),
        }
    }

    async fn next_before(&mut self, deadline: Instant, expected: &str) -> Verdict<Message> {
        if let Some(message) = self.held.pop_front() {
            return Ok(message);
        }
        match timeout_at(deadline, self.read()).await {
            Ok(message) => message.map_err(|fault| failure(expected, fault)),
            Err(_) => Err(failure(
                expected,
                format!("nothing of the kind within {:?}", self.patience),
            )),
        }
    }

    async fn read(&mut self) -> Result<Message, &'static str> {
        loop {
            let decoded = Frame::decode(&mut self.buffer);
            let decoded =
                decoded.inspect_err(|_| self.note(format_args!("< raw, {}", Hex(&self.buffer))));
            let Some(frame) = decoded? else {
                self.buffer.reserve(16 << 10);
                if let Ok(0) | Err(_) = self.stream.read_buf(&mut self.buffer).await {
                    self.note(format_args!("< {}", Message::Dropped));
                    return Ok(Message::Dropped);
                }
                continue;
            };
            self.note(format_args!("< {frame}"));
            match frame.opcode {
                opcode::PING => {
                    self.send_frame(&Frame::new(opcode::PONG, frame.payload))
                        .await
                }
                opcode::PONG => return Ok(Message::Pong(frame.payload)),
                opcode::CLOSE => return close(&frame.payload),
                _ => {
                    if let Some(message) = self.assemble(frame)? {
                        return Ok(message);
                    }
                }
            }
        }
    }

    fn assemble(&mut self, frame: Frame) -> Result<Option<Message>, &'static str> {
        let whole = match (self.partial.take(), frame.opcode) {
            (None, opcode::CONTINUATION) => return Err("a continuation of no message"),
            (None, _) => frame,
            (Some(mut start), opcode::CONTINUATION) => {
                start.payload.extend(frame.payload);
                Frame {
                    fin: frame.fin,
                    ..start
                }
            }
            (Some(_), _) => return Err("a new message inside an unfinished one"),
        };
        match whole {
            _ if whole.payload.len() > LARGEST_MESSAGE => Err("a message of more than 64 MiB"),
            Frame { fin: false, .. } => {
                self.partial = Some(whole);
                Ok(None)
            }
            Frame {
                opcode: opcode::BINARY,
                payload,
                ..
            } => Ok(Some(Message::Binary(payload))),
            Frame { payload, .. } => match String::from_utf8(payload) {
                Ok(text) => Ok(Some(Message::Text(text))),
                Err(_) => Err("text that is not UTF-8"),
            },
        }
    }

    /// A failed write is only noted: the server may be right to have closed, and the next read
    /// shows how it did.
    async fn write(&mut self, bytes: &[u8]) -> bool {
        let writing = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        let result = timeout(self.patience, writing)
            .await
            .unwrap_or_else(|late| Err(late.into()));
        result
            .inspect_err(|error| self.note(format_args!("not sent: {error}")))
            .is_ok()
    }

    fn note(&self, line: fmt::Arguments<'_>) {
        self.transcript.note(format_args!("{} {line}", self.label));
    }
}

fn close(payload: &[u8]) -> Result<Message, &'static str> {
    let (code, reason) = match payload {
        [] => (None, payload),
        [_] => return Err("a close frame of one byte"),
        [high, low, reason @ ..] => (Some(u16::from_be_bytes([*high, *low])), reason),
    };
    if !matches!(code, None | Some(1000..=1003 | 1007..=1014 | 3000..=4999)) {
        return Err("a close code that must not be sent");
    }
    let reason = str::from_utf8(reason).map_err(|_| "a close reason that is not UTF-8")?;
    Ok(Message::Close {
        code,
        reason: reason.to_owned(),
    })
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Binary(bytes) => write!(f, "binary, {}", Hex(bytes)),
            Self::Pong(bytes) => write!(f, "pong, {}", Hex(bytes)),
            Self::Close {
                code: Some(code),
                reason,
            } => write!(f, "close {code} {reason}"),
            Self::Close { code: None, .. } => f.write_str("close, with no code"),
            Self::Dropped => f.write_str("the end of the TCP connection"),
        }
    }
}
