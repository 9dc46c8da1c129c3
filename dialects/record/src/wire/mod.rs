//! The nine messages of revision `mosaic2024`, for servers and clients alike.
//!
//! Decoding copies nothing: a message borrows its filter, references or record from the input.
//! It checks the framing only, and leaves the content to [`Filter::parse`](crate::Filter::parse)
//! and [`Record::parse`](crate::Record::parse).
//!
//! ```
//! use isogloss_record::wire::{ClientMessage, QueryId, ServerMessage};
//!
//! let id = QueryId::new(7);
//! let request = ClientMessage::Subscribe { id, limit: 20, filter: &[] }.encode()?;
//! assert_eq!(request[..8], [0x03, 0, 7, 0, 20, 0, 0, 0]);
//!
//! let reply = ServerMessage::decode(&[0x81, 0, 7, 0, 0, 0, 0, 0])?;
//! assert_eq!(reply, ServerMessage::LocallyComplete { id });
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod codes;
mod server;

pub use self::client::ClientMessage;
pub use self::codes::{QueryCode, SubmissionCode};
pub use self::server::ServerMessage;
pub(crate) use self::server::{record_infix, record_prefix};
use crate::MAX_RECORD_LEN;

/// The WebSocket subprotocol that selects this revision.
pub const SUBPROTOCOL: &str = "mosaic2024";

/// The length of the longest Submission or Record message, in bytes.
pub const MAX_MESSAGE_LEN: usize = HEADER_LEN + MAX_RECORD_LEN;

const HEADER_LEN: usize = 8;

/// Ties replies to the request that caused them. The client chooses it, for one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryId(u16);

impl QueryId {
    /// The ID whose two bytes are this number, in little-endian order.
    pub const fn new(number: u16) -> Self {
        Self(number)
    }

    /// The ID as a number.
    pub const fn get(self) -> u16 {
        self.0
    }

    fn of(header: &[u8; HEADER_LEN]) -> Self {
        Self(u16::from_le_bytes([header[2], header[3]]))
    }

    /// A header with this ID, and zeros after it.
    fn header(self, message_type: u8, code: u8) -> [u8; HEADER_LEN] {
        let [low, high] = self.0.to_le_bytes();
        [message_type, code, low, high, 0, 0, 0, 0]
    }
}

/// Why bytes are not a message. It carries what the answer needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// There is not even a header.
    #[error("a message has at least 8 bytes")]
    TooShort,
    /// The type is unknown, or belongs to the other side.
    #[error("unexpected message type {0:#04x}")]
    UnexpectedType(u8),
    /// A message about this query has a wrong length or a reserved byte set.
    #[error("a message about query {} has a wrong length or a reserved byte set", .0.get())]
    MalformedQuery(QueryId),
    /// A Submission, or its result, has a wrong length or a reserved byte set. This holds the
    /// bytes where the record's ID prefix belongs, or zeros.
    #[error("a message about a submission has a wrong length or a reserved byte set")]
    MalformedSubmission([u8; 32]),
}

/// A record or filter is longer than a message can carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message carries at most 1,048,576 bytes of record or 65,535 of filter")]
#[non_exhaustive]
pub struct EncodeError;

/// How a Submission Result names `record`, which need not be valid or even whole.
pub(crate) fn id_prefix(record: &[u8]) -> [u8; 32] {
    let prefix = record.get(64..).and_then(<[u8]>::first_chunk);
    prefix.copied().unwrap_or_default()
}

/// The 24-bit length field for `record`, if it is not too long.
fn record_len(record: &[u8]) -> Result<[u8; 3], EncodeError> {
    let [len @ .., _] = (record.len() as u32).to_le_bytes();
    (record.len() <= MAX_RECORD_LEN)
        .then_some(len)
        .ok_or(EncodeError)
}
