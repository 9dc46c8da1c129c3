//! Signed records: reading, validating and building them.

mod builder;
mod fields;
mod validate;

use std::fmt;

use bytes::Bytes;

pub use self::builder::RecordBuilder;
pub use self::fields::{Flags, Kind, Reference, Tag, Timestamp};
pub(crate) use self::validate::Validator;
use crate::{InvalidRecord, PublicKey};

/// The length of the longest record, in bytes.
pub const MAX_RECORD_LEN: usize = 1 << 20;

/// Where each field of the header starts.
mod at {
    pub(super) const SIGNATURE: usize = 0;
    pub(super) const ID: usize = 64;
    pub(super) const ID_HASH: usize = 72;
    /// Everything from here on is hashed.
    pub(super) const SIGNING_KEY: usize = 112;
    pub(super) const ADDRESS: usize = 144;
    pub(super) const KIND: usize = 150;
    pub(super) const AUTHOR: usize = 160;
    pub(super) const FLAGS: usize = 192;
    pub(super) const TIMESTAMP: usize = 194;
    pub(super) const APP_FLAGS: usize = 200;
    pub(super) const TAGS_LEN: usize = 202;
    pub(super) const PAYLOAD_LEN: usize = 204;
    pub(super) const TAGS: usize = 208;
}

/// A signed record: a view of its bytes, which are never copied or re-encoded.
///
/// `Record` shares its bytes; `Record<&[u8]>` borrows them.
///
/// ```
/// use isogloss_record::{Kind, Record, SecretKey};
///
/// let key = SecretKey::generate()?;
/// let signed = Record::builder(Kind::MICROBLOG).payload("hello").sign(&key)?;
///
/// let read = Record::parse(signed.as_bytes())?;
/// assert_eq!((read.author(), read.payload()), (key.public(), &b"hello"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Record<B = Bytes>(B);

impl Record {
    /// Starts a record of the given kind.
    pub fn builder(kind: Kind) -> RecordBuilder {
        RecordBuilder::new(kind)
    }

    /// The record's bytes, shared.
    pub fn into_bytes(self) -> Bytes {
        self.0
    }
}

impl<B: AsRef<[u8]>> Record<B> {
    /// Validates a record in full, hash and signature included. That takes some tens of
    /// microseconds, so keep runs of it off an async runtime's threads.
    ///
    /// A valid record proves its [signing key](Self::signing_key). It proves its author only if
    /// the two keys are equal, or the author's key schedule lists the signing key.
    pub fn parse(bytes: B) -> Result<Self, InvalidRecord> {
        Validator::default().validate(bytes)
    }

    /// Reads a record that was validated before, such as one from a store. Only its lengths are
    /// checked, which is enough for no accessor to panic.
    pub fn parse_trusted(bytes: B) -> Result<Self, InvalidRecord> {
        let record = Self(bytes);
        let len = record.as_bytes().len();
        if !(at::TAGS..=MAX_RECORD_LEN).contains(&len) {
            return Err(InvalidRecord::Length);
        }
        let payload_len = record.payload_len();
        if payload_len > len || record.payload_start() + payload_len.next_multiple_of(8) != len {
            return Err(InvalidRecord::Sections);
        }
        Ok(record)
    }

    /// The record as it appears on the wire.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    /// A view of the same bytes.
    pub fn borrowed(&self) -> Record<&[u8]> {
        Record(self.as_bytes())
    }

    /// Copies the record into bytes of its own.
    pub fn to_shared(&self) -> Record {
        Record(Bytes::copy_from_slice(self.as_bytes()))
    }

    /// What names this version. IDs sort by timestamp, then by hash.
    pub fn id(&self) -> Reference {
        Reference::from_bytes(self.field(at::ID))
    }

    /// What this version shares with those that it replaces or is replaced by.
    pub fn address(&self) -> Reference {
        Reference::from_bytes(self.field(at::ADDRESS))
    }

    /// The master key of the user that the record claims to be from.
    pub fn author(&self) -> PublicKey {
        PublicKey::from_bytes(self.field(at::AUTHOR))
    }

    /// The key that signed: the author's own, or a subkey.
    pub fn signing_key(&self) -> PublicKey {
        PublicKey::from_bytes(self.field(at::SIGNING_KEY))
    }

    /// What the payload is.
    pub fn kind(&self) -> Kind {
        Kind::new(u16::from_le_bytes(self.field(at::KIND)))
    }

    /// How servers must handle the record.
    pub fn flags(&self) -> Flags {
        Flags(u16::from_le_bytes(self.field(at::FLAGS)))
    }

    /// Flags whose meaning is up to the application.
    pub fn app_flags(&self) -> u16 {
        u16::from_le_bytes(self.field(at::APP_FLAGS))
    }

    /// When this version was made, by its signer's word.
    pub fn timestamp(&self) -> Timestamp {
        Timestamp::from_le_bytes(self.field(at::TIMESTAMP))
    }

    /// The tags, in order.
    pub fn tags(&self) -> impl Iterator<Item = Tag<'_>> {
        let mut rest = self.tag_section();
        std::iter::from_fn(move || Tag::split_off(&mut rest))
    }

    /// The payload, still compressed if [`Flags::ZSTD`] is set.
    pub fn payload(&self) -> &[u8] {
        &self.as_bytes()[self.payload_start()..][..self.payload_len()]
    }

    /// The users that a [`Flags::TO_RECIPIENTS`] record is for: its author and whom it notifies.
    pub(crate) fn recipients(&self) -> impl Iterator<Item = PublicKey> {
        std::iter::once(self.author()).chain(self.tags().filter_map(|tag| tag.notified()))
    }

    fn tag_section(&self) -> &[u8] {
        &self.as_bytes()[at::TAGS..][..self.tags_len()]
    }

    fn tags_len(&self) -> usize {
        u16::from_le_bytes(self.field(at::TAGS_LEN)).into()
    }

    fn payload_start(&self) -> usize {
        at::TAGS + self.tags_len().next_multiple_of(8)
    }

    fn payload_len(&self) -> usize {
        u32::from_le_bytes(self.field(at::PAYLOAD_LEN)) as usize
    }

    fn field<const N: usize>(&self, start: usize) -> [u8; N] {
        *self.as_bytes()[start..]
            .first_chunk()
            .expect("a record has a whole header")
    }
}

impl<B: AsRef<[u8]>> fmt::Debug for Record<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record")
            .field("id", &self.id())
            .field("author", &self.author())
            .field("kind", &self.kind())
            .finish_non_exhaustive()
    }
}

/// The 64 bytes that are signed, of which the ID holds 40.
fn hash(record: &[u8]) -> [u8; 64] {
    let mut hash = [0; 64];
    blake3::Hasher::new()
        .update(&record[at::SIGNING_KEY..])
        .finalize_xof()
        .fill(&mut hash);
    hash
}
