//! Decoding a client's frames, strictly by RFC 6455.
//!
//! fastwebsockets supplies the opcodes, close codes and unmasking. Its reader is not used: it is
//! not cancel safe, holds 8 KiB for every connection, reserves a declared length before it
//! arrives, puts no limit on fragments, and lets unmasked frames, broken UTF-8 and interleaved
//! messages pass.

use bytes::{Buf, Bytes, BytesMut};
use fastwebsockets::{CloseCode, OpCode};
use isogloss_core::{CloseReason, Message};

use super::inflate::{compressed_limit, inflate};

const MAX_CONTROL_BYTES: usize = 125;

#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// After inflating.
    pub(super) max_message_bytes: usize,
    /// Whether permessage-deflate was agreed on.
    pub(super) is_compressed: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Incoming {
    Message(Message),
    Ping(Bytes),
    Close(Option<u16>),
}

/// Holds no memory between messages.
#[derive(Clone, Default)]
pub(super) struct Decoder(Option<Box<Pending>>);

#[derive(Clone, Default)]
struct Pending {
    input: BytesMut,
    fragments: Option<Fragments>,
}

#[derive(Clone)]
struct Fragments {
    is_text: bool,
    is_deflated: bool,
    payload: Vec<u8>,
    /// How much of a text payload is known to be whole characters.
    checked: usize,
}

struct Header {
    is_final: bool,
    is_deflated: bool,
    opcode: OpCode,
    payload_len: usize,
    mask: [u8; 4],
    len: usize,
}

impl Decoder {
    pub(super) fn feed(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.0
                .get_or_insert_default()
                .input
                .extend_from_slice(bytes);
        }
    }

    pub(super) fn unread_bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |pending| pending.input.len())
    }

    /// The next thing that the bytes fed so far hold whole, or the rule that they break.
    pub(super) fn next(&mut self, rules: Rules) -> Result<Option<Incoming>, CloseReason> {
        let Some(pending) = &mut self.0 else {
            return Ok(None);
        };
        let incoming = pending.next(rules)?;
        if pending.input.is_empty() && pending.fragments.is_none() {
            self.0 = None;
        }
        Ok(incoming)
    }
}

impl Pending {
    fn next(&mut self, rules: Rules) -> Result<Option<Incoming>, CloseReason> {
        while let Some(header) = Header::parse(&self.input, rules)? {
            self.admit(&header, rules.max_message_bytes)?;
            let Some(payload) = self.input[header.len..].get_mut(..header.payload_len) else {
                break;
            };
            fastwebsockets::unmask(payload, header.mask);
            let incoming = match header.opcode {
                OpCode::Ping => Some(Incoming::Ping(Bytes::copy_from_slice(payload))),
                OpCode::Pong => None,
                OpCode::Close => Some(Incoming::Close(close_code(payload)?)),
                OpCode::Text | OpCode::Binary | OpCode::Continuation => {
                    assemble(&mut self.fragments, &header, payload, rules)?.map(Incoming::Message)
                }
            };
            self.input.advance(header.len + header.payload_len);
            if incoming.is_some() {
                return Ok(incoming);
            }
        }
        Ok(None)
    }

    /// Judges a frame by its header, before any of its payload is waited for.
    fn admit(&self, header: &Header, max_message_bytes: usize) -> Result<(), CloseReason> {
        let (so_far, is_deflated) = match (header.opcode, &self.fragments) {
            (OpCode::Text | OpCode::Binary, None) => (0, header.is_deflated),
            (OpCode::Continuation, Some(it)) => (it.payload.len(), it.is_deflated),
            (OpCode::Close | OpCode::Ping | OpCode::Pong, _)
                if header.is_final && header.payload_len <= MAX_CONTROL_BYTES =>
            {
                return Ok(());
            }
            _ => return Err(CloseReason::Protocol),
        };
        let limit = match is_deflated {
            true => compressed_limit(max_message_bytes),
            false => max_message_bytes,
        };
        if header.payload_len.saturating_add(so_far) > limit {
            return Err(CloseReason::TooLarge);
        }
        Ok(())
    }
}

impl Header {
    fn parse(input: &[u8], rules: Rules) -> Result<Option<Self>, CloseReason> {
        let Some((&[first, second], rest)) = input.split_first_chunk() else {
            return Ok(None);
        };
        let starts_message = matches!(first & 0x0F, 1 | 2);
        let reserved = match rules.is_compressed && starts_message {
            true => 0x30,
            false => 0x70,
        };
        let (has_reserved_bits, is_masked) = (first & reserved != 0, second & 0x80 != 0);
        let (Ok(opcode), false, true) =
            (OpCode::try_from(first & 0x0F), has_reserved_bits, is_masked)
        else {
            return Err(CloseReason::Protocol);
        };
        // A length must be in its shortest form, and its top bit zero.
        let (extra, allowed) = match second & 0x7F {
            126 => (2, 126..1 << 16),
            127 => (8, 1 << 16..1 << 63),
            _ => (0, 0..126),
        };
        let Some((mut len_bytes, rest)) = rest.split_at_checked(extra) else {
            return Ok(None);
        };
        let payload_len = match extra {
            0 => u64::from(second & 0x7F),
            _ => len_bytes.get_uint(extra),
        };
        if !allowed.contains(&payload_len) {
            return Err(CloseReason::Protocol);
        }
        Ok(rest.first_chunk().map(|&mask| Self {
            is_final: first & 0x80 != 0,
            is_deflated: first & 0x40 != 0,
            opcode,
            payload_len: payload_len.try_into().unwrap_or(usize::MAX),
            mask,
            len: 2 + extra + mask.len(),
        }))
    }
}

fn assemble(
    fragments: &mut Option<Fragments>,
    header: &Header,
    payload: &[u8],
    rules: Rules,
) -> Result<Option<Message>, CloseReason> {
    let mut message = fragments.take().unwrap_or(Fragments {
        is_text: header.opcode == OpCode::Text,
        is_deflated: header.is_deflated,
        payload: Vec::new(),
        checked: 0,
    });
    message.payload.extend_from_slice(payload);
    if header.is_final && message.is_deflated {
        message.payload = inflate(message.payload, rules.max_message_bytes)?;
    }
    match (header.is_final, message.is_text) {
        (true, false) => return Ok(Some(message.payload.into())),
        (true, true) => {
            let text = String::from_utf8(message.payload).map_err(|_| CloseReason::InvalidData)?;
            return Ok(Some(text.into()));
        }
        (false, true) if !message.is_deflated => {
            message.checked += match str::from_utf8(&message.payload[message.checked..]) {
                Ok(text) => text.len(),
                Err(cut_short) if cut_short.error_len().is_none() => cut_short.valid_up_to(),
                Err(_) => return Err(CloseReason::InvalidData),
            }
        }
        (false, _) => {}
    }
    *fragments = Some(message);
    Ok(None)
}

fn close_code(payload: &[u8]) -> Result<Option<u16>, CloseReason> {
    if payload.is_empty() {
        return Ok(None);
    }
    let (code, text) = payload.split_first_chunk().ok_or(CloseReason::Protocol)?;
    let code = u16::from_be_bytes(*code);
    // 1014, bad gateway, was registered after the library's list was made.
    if !CloseCode::from(code).is_allowed() && code != 1014 {
        return Err(CloseReason::Protocol);
    }
    str::from_utf8(text).map_err(|_| CloseReason::InvalidData)?;
    Ok(Some(code))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_held_to_the_limit_in_force_at_its_end() {
        let rules = |max_message_bytes| Rules {
            max_message_bytes,
            is_compressed: false,
        };
        let mut decoder = Decoder::default();
        decoder.feed(b"\x02\x83\0\0\0\0abc");
        assert_eq!(decoder.next(rules(3)), Ok(None));
        decoder.feed(b"\x80\x80\0\0\0\0");
        assert_eq!(decoder.next(rules(2)), Err(CloseReason::TooLarge));
    }
}
