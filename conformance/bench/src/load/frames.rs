//! WebSocket framing for the load: it walks a server's frames in place, however reads cut them.

use std::borrow::Cow;

use anyhow::Result;
use flate2::{Decompress, FlushDecompress};

pub(crate) const TEXT: u8 = 1;
pub(super) const BINARY: u8 = 2;
pub(super) const CLOSE: u8 = 8;
pub(super) const PING: u8 = 9;
pub(super) const PONG: u8 = 10;

const FIN: u8 = 0x80;
const DEFLATED: u8 = 0x40;

/// The part of a frame's payload that one read holds.
pub(super) struct Piece<'a> {
    pub(super) opcode: u8,
    pub(super) bytes: &'a [u8],
    pub(super) ends_message: bool,
    pub(super) is_whole: bool,
    pub(super) is_deflated: bool,
}

impl Piece<'_> {
    /// What a whole message says, or its first 4 KiB if it is compressed.
    pub(super) fn content(&self) -> Result<Cow<'_, [u8]>> {
        if !self.is_deflated {
            return Ok(self.bytes.into());
        }
        let mut content = Vec::with_capacity(4096);
        Decompress::new(false).decompress_vec(self.bytes, &mut content, FlushDecompress::Sync)?;
        Ok(content.into())
    }
}

#[derive(Default)]
pub(super) struct FrameReader {
    /// A header that a read has cut.
    header: [u8; 10],
    header_len: usize,
    /// The first byte of the frame being read, and how much of its payload is to come.
    first: u8,
    remaining: usize,
}

impl FrameReader {
    pub(super) fn feed(
        &mut self,
        mut bytes: &[u8],
        mut visit: impl FnMut(Piece<'_>) -> Result<()>,
    ) -> Result<()> {
        while !bytes.is_empty() {
            let starts = self.remaining == 0;
            if starts {
                let Some(rest) = self.read_header(bytes) else {
                    break;
                };
                bytes = rest;
            }
            let (payload, rest) = bytes.split_at(self.remaining.min(bytes.len()));
            self.remaining -= payload.len();
            bytes = rest;
            let (opcode, ends_message) = (
                self.first & 0x0f,
                self.remaining == 0 && self.first & FIN != 0,
            );
            let is_whole = starts && ends_message && opcode != 0;
            visit(Piece {
                opcode,
                bytes: payload,
                ends_message,
                is_whole,
                is_deflated: self.first & DEFLATED != 0,
            })?;
        }
        Ok(())
    }

    fn read_header<'a>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let known = self.header_len;
        let header = if known == 0 && bytes.len() >= self.header.len() {
            bytes
        } else {
            let more = bytes.len().min(self.header.len() - known);
            self.header_len += more;
            self.header[known..self.header_len].copy_from_slice(&bytes[..more]);
            &self.header[..self.header_len]
        };
        let (len, payload_len) = match *header.get(1)? {
            126 => (4, u16::from_be_bytes(*header[2..].first_chunk()?).into()),
            127 => (10, u64::from_be_bytes(*header[2..].first_chunk()?) as usize),
            short => (2, short.into()),
        };
        (self.first, self.remaining, self.header_len) = (header[0], payload_len, 0);
        Some(&bytes[len - known..])
    }
}

/// Appends a frame as a server sends it.
pub(crate) fn push_unmasked(out: &mut Vec<u8>, opcode: u8, payload: &[u8]) {
    push_header(out, opcode, 0, payload.len());
    out.extend_from_slice(payload);
}

/// Appends a frame as a client sends it.
pub(super) fn push_masked(out: &mut Vec<u8>, opcode: u8, payload: &[u8]) {
    // Not zeros, for which a server could skip its work.
    const MASK: [u8; 4] = [0x5a, 0xc3, 0x17, 0x8e];
    push_header(out, opcode, 0x80, payload.len());
    out.extend(MASK);
    out.extend(
        payload
            .iter()
            .enumerate()
            .map(|(at, byte)| byte ^ MASK[at % 4]),
    );
}

fn push_header(out: &mut Vec<u8>, opcode: u8, mask_bit: u8, len: usize) {
    out.push(FIN | opcode);
    match u16::try_from(len) {
        Ok(short @ ..126) => out.push(mask_bit | short as u8),
        Ok(medium) => {
            out.push(mask_bit | 126);
            out.extend(medium.to_be_bytes());
        }
        Err(_) => {
            out.push(mask_bit | 127);
            out.extend((len as u64).to_be_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_every_message_however_reads_cut_the_stream() {
        let lengths = [0, 1, 125, 126, 200, 65_535, 65_536, 0, 3];
        let mut stream = Vec::new();
        for len in lengths {
            push_unmasked(&mut stream, TEXT, &vec![126; len]);
        }
        for read_size in (1..=13).chain([205, stream.len()]) {
            let (mut reader, mut found, mut len) = (FrameReader::default(), Vec::new(), 0);
            for read in stream.chunks(read_size) {
                let visit = |piece: Piece<'_>| {
                    len += piece.bytes.len();
                    if piece.ends_message {
                        found.push(std::mem::take(&mut len));
                    }
                    Ok(())
                };
                reader.feed(read, visit).unwrap();
            }
            assert_eq!(found, lengths, "in reads of {read_size}");
        }
    }
}
