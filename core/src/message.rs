//! Whole WebSocket messages.

use bytes::Bytes;

use crate::frame::Opcode;

/// A data message, from a client or to one.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(clippy::exhaustive_enums, reason = "RFC 6455 has these two kinds")]
pub enum Message {
    /// Valid UTF-8.
    Text(String),
    /// Any bytes.
    Binary(Bytes),
}

impl Message {
    /// The content, of either kind.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Binary(bytes) => bytes,
        }
    }

    /// The content of a text message.
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Binary(_) => None,
        }
    }

    pub(crate) fn into_parts(self) -> (Opcode, Bytes) {
        match self {
            Self::Text(text) => (Opcode::Text, text.into()),
            Self::Binary(bytes) => (Opcode::Binary, bytes),
        }
    }

    pub(crate) fn from_parts(opcode: Opcode, payload: &[u8]) -> Self {
        match opcode {
            Opcode::Text => String::from_utf8_lossy(payload).into_owned().into(),
            _ => payload.to_vec().into(),
        }
    }
}

impl From<String> for Message {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Message {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<Vec<u8>> for Message {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Binary(bytes.into())
    }
}

impl From<Bytes> for Message {
    fn from(bytes: Bytes) -> Self {
        Self::Binary(bytes)
    }
}
