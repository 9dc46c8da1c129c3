//! Why bytes are not a record, a filter or a key, and why a store failed.

use std::error::Error;

/// The first validation step that a record fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidRecord {
    /// Shorter than 208 bytes or longer than 1 MiB.
    #[error("a record has 208 to 1,048,576 bytes")]
    Length,
    /// The length is not what the header's section lengths add up to.
    #[error("the lengths of tags and payload do not add up to the record's length")]
    Sections,
    /// The signing key is off the curve, not canonical or of small order.
    #[error("the signing key is not a usable Ed25519 key")]
    SigningKey,
    /// The author key is off the curve, not canonical or of small order.
    #[error("the author key is not a usable Ed25519 key")]
    AuthorKey,
    /// The ID does not hold the hash of the content.
    #[error("the ID does not match the content")]
    Hash,
    /// The timestamp needs more than 47 bits.
    #[error("the timestamp is out of range")]
    Timestamp,
    /// The ID's copy of the timestamp differs.
    #[error("the ID does not match the timestamp")]
    IdTimestamp,
    /// The ID's reserved bytes are set.
    #[error("the ID's reserved bytes are not zero")]
    IdZero,
    /// The signature does not verify.
    #[error("the signature is wrong")]
    Signature,
    /// The address does not start with a 1 bit.
    #[error("the address does not start with a 1 bit")]
    Address,
    /// The record is older than the first version at its address.
    #[error("the timestamp is earlier than that of the address")]
    OriginalTimestamp,
    /// A reserved flag is set.
    #[error("a reserved flag is set")]
    Flags,
    /// The tag section is not a run of whole tags, or is too long.
    #[error("the tags are malformed or too long (252 bytes a value, 65,535 in all)")]
    Tags,
    /// A key schedule or profile is signed by a key other than its author's.
    #[error("a key schedule or profile must be signed by its author's own key")]
    MasterOnly,
}

/// Why bytes are not a filter, or why a filter cannot be built.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidFilter {
    /// An entry has a type that the protocol does not define.
    #[error("unknown filter entry {0:#04x}")]
    UnknownEntry(u8),
    /// Two entries have the same type.
    #[error("filter entry {0:#04x} is used twice")]
    RepeatedEntry(u8),
    /// The filter ends inside an entry.
    #[error("a filter entry is cut short")]
    Truncated,
    /// A byte that must be zero is not.
    #[error("a reserved byte of the filter is not zero")]
    Reserved,
    /// A tag condition has no terms, an empty term, a bad index or bytes left over.
    #[error("the tag condition is malformed")]
    Condition,
    /// A list, a value or the whole filter is longer than its length field can say.
    #[error("a filter holds at most 255 items a list, 127 tag values and 65,535 bytes")]
    TooLong,
}

/// Text that is not the hex form of a key, an ID or an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{what} is written as {digits} hexadecimal digits")]
pub struct ParseError {
    what: &'static str,
    digits: usize,
}

impl ParseError {
    pub(crate) fn decode_hex<const N: usize>(
        text: &str,
        what: &'static str,
    ) -> Result<[u8; N], Self> {
        let mut bytes = [0; N];
        let digits = 2 * N;
        hex::decode_to_slice(text, &mut bytes).map_err(|_| Self { what, digits })?;
        Ok(bytes)
    }
}

/// A failure of a store or a log. It is logged; the client is told only INTERNAL_ERROR.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StoreError(Box<dyn Error + Send + Sync>);

impl StoreError {
    /// Wraps an engine's error, or a message.
    pub fn new(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(cause.into())
    }
}
