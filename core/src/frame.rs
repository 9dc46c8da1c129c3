//! The header of a server's WebSocket frame.
//!
//! It is written here, and not by the listener's WebSocket library, so that a run of frames can
//! be built once and shared by all its subscribers.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opcode {
    Text = 0x1,
    Binary = 0x2,
    Close = 0x8,
    Ping = 0x9,
    Pong = 0xA,
    /// With the reserved bit that marks a compressed message.
    DeflatedText = 0x41,
    DeflatedBinary = 0x42,
    /// No frame: an event stream's text, which goes out with no header.
    Bare = 0xFF,
}

const FIN: u8 = 0x80;

impl Opcode {
    /// What it becomes when the payload is compressed, which only a message's may be.
    pub(crate) fn deflated(self) -> Option<Self> {
        match self {
            Self::Text => Some(Self::DeflatedText),
            Self::Binary => Some(Self::DeflatedBinary),
            _ => None,
        }
    }

    pub(crate) fn is_deflated(self) -> bool {
        matches!(self, Self::DeflatedText | Self::DeflatedBinary)
    }
}

pub(crate) fn header_len(opcode: Opcode, payload_len: usize) -> usize {
    match payload_len {
        _ if opcode == Opcode::Bare => 0,
        0..126 => 2,
        126..65536 => 4,
        _ => 10,
    }
}

pub(crate) fn push_header(out: &mut Vec<u8>, opcode: Opcode, payload_len: usize) {
    if opcode == Opcode::Bare {
        return;
    }
    out.push(FIN | opcode as u8);
    match header_len(opcode, payload_len) {
        2 => out.push(payload_len as u8),
        4 => {
            out.push(126);
            out.extend((payload_len as u16).to_be_bytes());
        }
        _ => {
            out.push(127);
            out.extend((payload_len as u64).to_be_bytes());
        }
    }
}

/// Splits one of our own frames off `bytes`, once it is whole: opcode, payload and the rest.
pub(crate) fn split(bytes: &[u8]) -> Option<(Opcode, &[u8], &[u8])> {
    let (&[first, short_len], rest) = bytes.split_first_chunk()?;
    let (len, rest) = match short_len {
        126 => {
            let (len, rest) = rest.split_first_chunk()?;
            (usize::from(u16::from_be_bytes(*len)), rest)
        }
        127 => {
            let (len, rest) = rest.split_first_chunk()?;
            (u64::from_be_bytes(*len) as usize, rest)
        }
        len => (usize::from(len), rest),
    };
    let opcode = [
        Opcode::Text,
        Opcode::Binary,
        Opcode::Close,
        Opcode::Ping,
        Opcode::Pong,
        Opcode::DeflatedText,
        Opcode::DeflatedBinary,
    ]
    .into_iter()
    .find(|&opcode| first == FIN | opcode as u8)?;
    let (payload, rest) = rest.split_at_checked(len)?;
    Some((opcode, payload, rest))
}
