//! What a client sends.

use super::{DecodeError, EncodeError, HEADER_LEN, QueryId, id_prefix, record_len};

const GET: u8 = 0x01;
const QUERY: u8 = 0x02;
const SUBSCRIBE: u8 = 0x03;
const UNSUBSCRIBE: u8 = 0x04;
const SUBMISSION: u8 = 0x05;

/// A message from a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientMessage<'a> {
    /// Asks for particular records.
    Get {
        /// What the replies will carry.
        id: QueryId,
        /// IDs and addresses, mixed.
        references: &'a [[u8; 48]],
    },
    /// Asks for the stored records that match a filter.
    Query {
        /// What the replies will carry.
        id: QueryId,
        /// How many of the newest to send; 0 is all.
        limit: u32,
        /// The bytes of a [`Filter`](crate::Filter).
        filter: &'a [u8],
    },
    /// Asks for the stored records that match a filter, and then for new ones as they arrive.
    Subscribe {
        /// What the replies will carry.
        id: QueryId,
        /// How many of the newest stored records to send; 0 is all.
        limit: u32,
        /// The bytes of a [`Filter`](crate::Filter).
        filter: &'a [u8],
    },
    /// Ends a query.
    Unsubscribe {
        /// The query to end.
        id: QueryId,
    },
    /// Hands in a record.
    Submission {
        /// The bytes of a [`Record`](crate::Record).
        record: &'a [u8],
    },
}

impl<'a> ClientMessage<'a> {
    /// Reads one binary WebSocket message.
    pub fn decode(message: &'a [u8]) -> Result<Self, DecodeError> {
        let (header, body) = message
            .split_first_chunk::<HEADER_LEN>()
            .ok_or(DecodeError::TooShort)?;
        let id = QueryId::of(header);
        let is_bare = *header == id.header(header[0], 0);
        let decoded = match header[0] {
            GET => {
                let (references, rest) = body.as_chunks();
                (is_bare && rest.is_empty()).then_some(Self::Get { id, references })
            }
            QUERY => search(header, body).map(|(limit, filter)| Self::Query { id, limit, filter }),
            SUBSCRIBE => {
                search(header, body).map(|(limit, filter)| Self::Subscribe { id, limit, filter })
            }
            UNSUBSCRIBE => (is_bare && body.is_empty()).then_some(Self::Unsubscribe { id }),
            SUBMISSION if submission_header(body) == Ok(*header) => {
                Some(Self::Submission { record: body })
            }
            SUBMISSION => return Err(DecodeError::MalformedSubmission(id_prefix(body))),
            other => return Err(DecodeError::UnexpectedType(other)),
        };
        decoded.ok_or(DecodeError::MalformedQuery(id))
    }

    /// Writes one binary WebSocket message.
    pub fn encode(&self) -> Result<Vec<u8>, EncodeError> {
        let search = |message_type, id: QueryId, limit: u32, filter: &[u8]| {
            let mut header = id.header(message_type, 0);
            header[4..].copy_from_slice(&limit.to_le_bytes());
            Ok([&header, &filter_header(filter)?, filter].concat())
        };
        match *self {
            Self::Get { id, references } => {
                Ok([&id.header(GET, 0), references.as_flattened()].concat())
            }
            Self::Query { id, limit, filter } => search(QUERY, id, limit, filter),
            Self::Subscribe { id, limit, filter } => search(SUBSCRIBE, id, limit, filter),
            Self::Unsubscribe { id } => Ok(id.header(UNSUBSCRIBE, 0).to_vec()),
            Self::Submission { record } => Ok([&submission_header(record)?, record].concat()),
        }
    }
}

/// The limit and filter of a Query or Subscribe.
fn search<'a>(header: &[u8; HEADER_LEN], body: &'a [u8]) -> Option<(u32, &'a [u8])> {
    let [_, reserved, _, _, limit @ ..] = *header;
    let (length, filter) = body.split_first_chunk()?;
    (reserved == 0 && filter_header(filter) == Ok(*length))
        .then_some((u32::from_le_bytes(limit), filter))
}

fn filter_header(filter: &[u8]) -> Result<[u8; 8], EncodeError> {
    let len = u16::try_from(filter.len()).map_err(|_| EncodeError)?;
    Ok(u64::from(len).to_le_bytes())
}

fn submission_header(record: &[u8]) -> Result<[u8; HEADER_LEN], EncodeError> {
    let [low, middle, high] = record_len(record)?;
    Ok([SUBMISSION, low, middle, high, 0, 0, 0, 0])
}
