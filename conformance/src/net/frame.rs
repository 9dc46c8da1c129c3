//! WebSocket frames (RFC 6455, section 5.2).

use std::fmt;

use bytes::{Buf, BytesMut};

use crate::context::random;

/// No dialect sends more at once, and a wrong length must not exhaust our memory.
pub(super) const LARGEST_MESSAGE: usize = 64 << 20;

pub(crate) mod opcode {
    pub(crate) const CONTINUATION: u8 = 0;
    pub(crate) const TEXT: u8 = 1;
    pub(crate) const BINARY: u8 = 2;
    pub(crate) const CLOSE: u8 = 8;
    pub(crate) const PING: u8 = 9;
    pub(crate) const PONG: u8 = 10;
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Frame {
    pub(crate) fin: bool,
    /// The three reserved bits.
    pub(crate) reserved: u8,
    pub(crate) opcode: u8,
    pub(crate) masked: bool,
    pub(crate) payload: Vec<u8>,
}

impl Frame {
    pub(crate) fn new(opcode: u8, payload: impl Into<Vec<u8>>) -> Self {
        Self {
            fin: true,
            reserved: 0,
            opcode,
            masked: true,
            payload: payload.into(),
        }
    }

    pub(crate) fn text(text: impl fmt::Display) -> Self {
        Self::new(opcode::TEXT, text.to_string())
    }

    pub(crate) fn close(code: u16, reason: &[u8]) -> Self {
        Self::new(opcode::CLOSE, [&code.to_be_bytes(), reason].concat())
    }

    pub(crate) fn unfinished(self) -> Self {
        Self { fin: false, ..self }
    }

    /// The same message in fragments of `size` bytes.
    pub(crate) fn fragments(&self, size: usize) -> Vec<Self> {
        let last = self.payload.len().div_ceil(size) - 1;
        let fragment = |(index, chunk): (usize, &[u8])| Self {
            fin: index == last,
            ..Self::new(
                if index == 0 {
                    self.opcode
                } else {
                    opcode::CONTINUATION
                },
                chunk,
            )
        };
        self.payload
            .chunks(size)
            .enumerate()
            .map(fragment)
            .collect()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = self.header(self.payload.len() as u64);
        if !self.masked {
            bytes.extend(&self.payload);
            return bytes;
        }
        let key = random::<4>();
        bytes.extend(key);
        let start = bytes.len();
        bytes.extend(&self.payload);
        // By words, since a debug build takes seconds to mask a flood by bytes.
        let wide = u128::from_ne_bytes(std::array::from_fn(|index| key[index % 4]));
        let (words, rest) = bytes[start..].as_chunks_mut::<16>();
        for word in words {
            *word = (u128::from_ne_bytes(*word) ^ wide).to_ne_bytes();
        }
        rest.iter_mut()
            .zip(key.iter().cycle())
            .for_each(|(byte, key)| *byte ^= key);
        bytes
    }

    /// The bytes before the masking key, for a payload of `length`.
    pub(crate) fn header(&self, length: u64) -> Vec<u8> {
        let first = u8::from(self.fin) << 7 | self.reserved << 4 | self.opcode;
        let mask = u8::from(self.masked) << 7;
        match length {
            0..126 => vec![first, mask | length as u8],
            126..0x1_0000 => [&[first, mask | 126][..], &(length as u16).to_be_bytes()].concat(),
            _ => [&[first, mask | 127][..], &length.to_be_bytes()].concat(),
        }
    }

    /// Takes a server's frame from the buffer once it is whole, or says which rule it breaks.
    pub(super) fn decode(buffer: &mut BytesMut) -> Result<Option<Self>, &'static str> {
        let [first, second, ref rest @ ..] = buffer[..] else {
            return Ok(None);
        };
        let (fin, opcode) = (first & 0x80 != 0, first & 0x0f);
        let (extra, shortest) = match second & 0x7f {
            126 => (2, 126),
            127 => (8, 0x1_0000),
            _ => (0, 0),
        };
        let Some(digits) = rest.get(..extra) else {
            return Ok(None);
        };
        let length = match extra {
            0 => u64::from(second & 0x7f),
            _ => digits
                .iter()
                .fold(0, |length, &byte| length << 8 | u64::from(byte)),
        };
        let faults = [
            (first & 0x70 != 0, "a frame with a reserved bit set"),
            (
                !matches!(opcode, 0..=2 | 8..=10),
                "a frame with a reserved opcode",
            ),
            (second & 0x80 != 0, "a masked frame"),
            (
                length < shortest,
                "a length that is not in its shortest form",
            ),
            (
                opcode >= 8 && (!fin || length > 125),
                "a long or fragmented control frame",
            ),
            (
                length > LARGEST_MESSAGE as u64,
                "a frame of more than 64 MiB",
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(found, _)| *found) {
            return Err(fault);
        }
        if rest.len() - extra < length as usize {
            return Ok(None);
        }
        buffer.advance(2 + extra);
        let payload = buffer.split_to(length as usize).to_vec();
        Ok(Some(Self {
            fin,
            reserved: 0,
            opcode,
            masked: false,
            payload,
        }))
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let oddities = [
            (!self.fin, "unfinished "),
            (self.reserved != 0, "reserved bits, "),
        ];
        oddities
            .iter()
            .filter(|(odd, _)| *odd)
            .try_for_each(|(_, word)| f.write_str(word))?;
        match (self.opcode, &self.payload[..]) {
            (opcode::TEXT, text) => f.write_str(&String::from_utf8_lossy(text)),
            (opcode::CLOSE, [high, low, reason @ ..]) => {
                let code = u16::from_be_bytes([*high, *low]);
                write!(f, "close {code} {}", String::from_utf8_lossy(reason))
            }
            (opcode::CLOSE, bytes) => write!(f, "close, {}", Hex(bytes)),
            (opcode::CONTINUATION, bytes) => write!(f, "continuation, {}", Hex(bytes)),
            (opcode::BINARY, bytes) => write!(f, "binary, {}", Hex(bytes)),
            (opcode::PING, bytes) => write!(f, "ping, {}", Hex(bytes)),
            (opcode::PONG, bytes) => write!(f, "pong, {}", Hex(bytes)),
            (other, bytes) => write!(f, "opcode {other}, {}", Hex(bytes)),
        }
    }
}

/// Displays the length and the start of some bytes.
pub(super) struct Hex<'a>(pub(super) &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())?;
        self.0
            .chunks(8)
            .take(16)
            .try_for_each(|word| write!(f, " {}", hex::encode(word)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_taken_only_once_it_is_whole() {
        for length in [0, 125, 126, 65_535, 65_536] {
            let frame = Frame {
                masked: false,
                ..Frame::new(opcode::BINARY, vec![7; length])
            };
            let bytes = frame.encode();
            for cut in (0..bytes.len().min(12)).chain([bytes.len() - 1]) {
                assert_eq!(Frame::decode(&mut BytesMut::from(&bytes[..cut])), Ok(None));
            }
            assert_eq!(
                Frame::decode(&mut BytesMut::from(&bytes[..])),
                Ok(Some(frame))
            );
        }
    }

    #[test]
    fn what_a_server_must_not_send_is_refused() {
        let headers: [&[u8]; 6] = [
            b"\xc1\x00",
            b"\x83\x00",
            b"\x81\x80",
            b"\x81\x7e\x00\x05",
            b"\x09\x00",
            b"\x82\x7f\xff\xff\xff\xff\xff\xff\xff\xff",
        ];
        for header in headers {
            assert!(
                Frame::decode(&mut BytesMut::from(header)).is_err(),
                "{header:x?}"
            );
        }
    }
}
