//! The layout of both kinds of file: a header, and then frames that are each written at once.
//!
//! A frame is its content's length in 8 bytes, that content's CRC-32, the CRC-32 of those 12 bytes,
//! and the content: pieces, each after its length in 8 bytes. Numbers are little-endian.

use std::fs::File;
use std::io::{self, BufReader, Read};

use isogloss_core::Bytes;

const MAGIC: &[u8; 16] = b"isogloss-history";
pub(super) const FORMAT: u32 = 1;
const HEADER_BYTES: usize = 20;
const FRAME_HEAD_BYTES: usize = 16;

pub(super) struct Reader {
    file: BufReader<File>,
    len: u64,
    /// Where the last whole frame ends.
    end: u64,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("it has format version {0}")]
    Newer(u32),
    #[error("it is damaged at byte {0}")]
    Damaged(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(super) fn push_header(out: &mut Vec<u8>) {
    out.extend(MAGIC);
    out.extend(FORMAT.to_le_bytes());
}

pub(super) fn push_frame<'a>(out: &mut Vec<u8>, pieces: impl IntoIterator<Item = &'a Bytes>) {
    let start = out.len();
    out.extend([0; FRAME_HEAD_BYTES]);
    for piece in pieces {
        out.extend((piece.len() as u64).to_le_bytes());
        out.extend_from_slice(piece);
    }
    let (head, content) = out[start..].split_at_mut(FRAME_HEAD_BYTES);
    head[..8].copy_from_slice(&(content.len() as u64).to_le_bytes());
    head[8..12].copy_from_slice(&checksum(content));
    let of_head = checksum(&head[..12]);
    head[12..].copy_from_slice(&of_head);
}

impl Reader {
    pub(super) fn new(file: File) -> io::Result<Self> {
        Ok(Self {
            len: file.metadata()?.len(),
            file: BufReader::new(file),
            end: 0,
        })
    }

    /// How much of the file has been found whole.
    pub(super) fn end(&self) -> u64 {
        self.end
    }

    pub(super) fn is_at_end(&self) -> bool {
        self.end == self.len
    }

    /// The next frame's pieces. `None` at the end, or at a last write that a crash cut short.
    pub(super) fn next(&mut self) -> Result<Option<Vec<Bytes>>, Unreadable> {
        if self.end == 0 && !self.read_header()? {
            return Ok(None);
        }
        let damaged = Unreadable::Damaged(self.end);
        let Some(head) = self.read_written::<FRAME_HEAD_BYTES>()? else {
            return Ok(None);
        };
        if head[12..] != checksum(&head[..12]) {
            return Err(damaged);
        }
        let len = u64::from_le_bytes(*head.first_chunk().expect("it is longer"));
        let end = (self.end + FRAME_HEAD_BYTES as u64).saturating_add(len);
        if end > self.len {
            return Ok(None);
        }
        let mut content = vec![0; len as usize];
        self.file.read_exact(&mut content)?;
        if head[8..12] != checksum(&content) {
            // Each frame is on disk before the next is begun.
            return (end == self.len).then_some(None).ok_or(damaged);
        }
        self.end = end;
        split(content.into()).map(Some).ok_or(damaged)
    }

    fn read_header(&mut self) -> Result<bool, Unreadable> {
        let Some(header) = self.read_written::<HEADER_BYTES>()? else {
            return Ok(false);
        };
        match u32::from_le_bytes(*header.last_chunk().expect("it is longer")) {
            _ if !header.starts_with(MAGIC) => return Err(Unreadable::Damaged(0)),
            0..=FORMAT => self.end = HEADER_BYTES as u64,
            newer => return Err(Unreadable::Newer(newer)),
        }
        Ok(true)
    }

    /// After a power cut, a file may have grown by zeros.
    fn read_written<const N: usize>(&mut self) -> io::Result<Option<[u8; N]>> {
        let mut bytes = [0; N];
        if self.len - self.end >= N as u64 {
            self.file.read_exact(&mut bytes)?;
        }
        Ok((bytes != [0; N]).then_some(bytes))
    }
}

fn split(mut content: Bytes) -> Option<Vec<Bytes>> {
    let mut pieces = Vec::new();
    while !content.is_empty() {
        let (len, rest) = content.split_first_chunk()?;
        let len = usize::try_from(u64::from_le_bytes(*len)).ok()?;
        let (piece, rest) = rest.split_at_checked(len)?;
        pieces.push(content.slice_ref(piece));
        content = content.slice_ref(rest);
    }
    Some(pieces)
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    crc32fast::hash(bytes).to_le_bytes()
}
