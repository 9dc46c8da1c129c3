//! What a server sends.

use super::{DecodeError, EncodeError, HEADER_LEN, QueryCode, QueryId, SubmissionCode, record_len};

const RECORD: u8 = 0x80;
const LOCALLY_COMPLETE: u8 = 0x81;
const QUERY_CLOSED: u8 = 0x82;
const SUBMISSION_RESULT: u8 = 0x83;

/// A message from a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerMessage<'a> {
    /// One result of a Get, Query or Subscribe.
    Record {
        /// The request that it answers.
        id: QueryId,
        /// The bytes of a [`Record`](crate::Record).
        record: &'a [u8],
    },
    /// A subscription's stored results are all sent; what follows is live.
    LocallyComplete {
        /// The subscription.
        id: QueryId,
    },
    /// Nothing more will come for a query.
    QueryClosed {
        /// The query.
        id: QueryId,
        /// Why.
        code: QueryCode,
    },
    /// The answer to a Submission.
    SubmissionResult {
        /// What became of the record.
        code: SubmissionCode,
        /// The first 32 bytes of its ID.
        id_prefix: [u8; 32],
    },
}

impl<'a> ServerMessage<'a> {
    /// Reads one binary WebSocket message.
    pub fn decode(message: &'a [u8]) -> Result<Self, DecodeError> {
        let (header, body) = message
            .split_first_chunk::<HEADER_LEN>()
            .ok_or(DecodeError::TooShort)?;
        let (id, code) = (QueryId::of(header), header[1]);
        let is_only = |expected| *header == expected && body.is_empty();
        let decoded = match header[0] {
            RECORD => (record_header(id, body) == Ok(*header))
                .then_some(Self::Record { id, record: body }),
            LOCALLY_COMPLETE => {
                is_only(id.header(LOCALLY_COMPLETE, 0)).then_some(Self::LocallyComplete { id })
            }
            QUERY_CLOSED => is_only(id.header(QUERY_CLOSED, code)).then_some(Self::QueryClosed {
                id,
                code: QueryCode::new(code),
            }),
            SUBMISSION_RESULT => {
                let id_prefix = body.first_chunk().copied().unwrap_or_default();
                if header[2..] != [0; 6] || body != id_prefix {
                    return Err(DecodeError::MalformedSubmission(id_prefix));
                }
                let code = SubmissionCode::new(code);
                Some(Self::SubmissionResult { code, id_prefix })
            }
            other => return Err(DecodeError::UnexpectedType(other)),
        };
        decoded.ok_or(DecodeError::MalformedQuery(id))
    }

    /// Writes one binary WebSocket message. Only an overlong record can fail.
    pub fn encode(&self) -> Result<Vec<u8>, EncodeError> {
        Ok(match *self {
            Self::Record { id, record } => [&record_header(id, record)?, record].concat(),
            Self::LocallyComplete { id } => id.header(LOCALLY_COMPLETE, 0).to_vec(),
            Self::QueryClosed { id, code } => id.header(QUERY_CLOSED, code.get()).to_vec(),
            Self::SubmissionResult { code, id_prefix } => [
                &[SUBMISSION_RESULT, code.get(), 0, 0, 0, 0, 0, 0][..],
                &id_prefix,
            ]
            .concat(),
        })
    }
}

/// The start of a Record message: all that differs between its receivers.
pub(crate) fn record_prefix(id: QueryId) -> [u8; 4] {
    let [prefix @ .., _, _, _, _] = id.header(RECORD, 0);
    prefix
}

/// What stands between that prefix and the record.
pub(crate) fn record_infix(record: &[u8]) -> Result<[u8; 4], EncodeError> {
    record_len(record).map(|[low, middle, high]| [0, low, middle, high])
}

fn record_header(id: QueryId, record: &[u8]) -> Result<[u8; HEADER_LEN], EncodeError> {
    let mut header = id.header(RECORD, 0);
    header[5..].copy_from_slice(&record_len(record)?);
    Ok(header)
}
