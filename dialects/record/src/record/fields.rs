//! The small types that a record's fields are read as.

use std::{
    fmt,
    ops::BitOr,
    str::FromStr,
    time::{SystemTime, UNIX_EPOCH},
};

use crate::{ParseError, PublicKey};

/// A record's ID (first bit 0) or its address (first bit 1). Its text form is hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Reference([u8; 48]);

impl Reference {
    /// Wraps the bytes of an ID or an address.
    pub const fn from_bytes(bytes: [u8; 48]) -> Self {
        Self(bytes)
    }

    /// The reference as it appears on the wire.
    pub const fn as_bytes(&self) -> &[u8; 48] {
        &self.0
    }

    /// Whether this names whichever version is current, not one version.
    pub const fn is_address(&self) -> bool {
        self.0[0] & 0x80 != 0
    }

    /// The first 32 bytes, by which submission results and exclusions name a record.
    pub fn prefix(&self) -> [u8; 32] {
        std::array::from_fn(|i| self.0[i])
    }

    /// The lowest ID of a record made `millis` after 1970; past the last time, more than any ID.
    pub(crate) fn first_at(millis: u64) -> Self {
        let mut id = [0; 48];
        id[..6].copy_from_slice(&millis.min(1 << 47).to_be_bytes()[2..]);
        Self(id)
    }

    /// An ID's timestamp, or that of the first version at an address.
    pub(crate) fn timestamp(&self) -> Timestamp {
        let [a, b, c, d, e, f, ..] = self.0;
        Timestamp::from_le_bytes([f, e, d, c, b, a & 0x7f])
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Reference({self})")
    }
}

impl FromStr for Reference {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        ParseError::decode_hex(text, "an ID or address").map(Self)
    }
}

/// Milliseconds since 1970, counting leap seconds: Unix time plus 28 seconds, since 2017.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    const LEAP_MILLIS: u64 = 28_000;
    const LIMIT: u64 = (1 << 48) - 1;

    /// The present, by the system clock.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// A time on the protocol's own scale. One beyond 48 bits becomes the greatest that fits.
    pub const fn from_millis(millis: u64) -> Self {
        Self(if millis > Self::LIMIT {
            Self::LIMIT
        } else {
            millis
        })
    }

    /// The time on the protocol's own scale.
    pub const fn as_millis(self) -> u64 {
        self.0
    }

    pub(crate) fn from_le_bytes([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }

    pub(crate) fn to_le_bytes(self) -> [u8; 6] {
        let [bytes @ .., _, _] = self.0.to_le_bytes();
        bytes
    }
}

/// Exact for any time since 2017. One before 1970 counts as 1970.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let unix = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self::from_millis(unix.as_millis().min(Self::LIMIT.into()) as u64 + Self::LEAP_MILLIS)
    }
}

/// What a record's payload is. Any number is valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Kind(u16);

impl Kind {
    /// The list of a user's subkeys.
    pub const KEY_SCHEDULE: Self = Self(1);
    /// A user's profile, in CBOR.
    pub const PROFILE: Self = Self(2);
    /// A short post that starts a thread.
    pub const MICROBLOG: Self = Self(3);
    /// A reply in a thread.
    pub const REPLY: Self = Self(4);
    /// A long post.
    pub const BLOG_POST: Self = Self(5);
    /// A chat message.
    pub const CHAT: Self = Self(6);

    /// The kind with this number.
    pub const fn new(number: u16) -> Self {
        Self(number)
    }

    /// The kind's number.
    pub const fn get(self) -> u16 {
        self.0
    }

    pub(crate) fn is_master_only(self) -> bool {
        self == Self::KEY_SCHEDULE || self == Self::PROFILE
    }
}

/// How servers must handle a record. Combine them with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub(super) u16);

impl Flags {
    /// The payload is compressed with Zstandard.
    pub const ZSTD: Self = Self(0x01);
    /// Accept the record only from its authenticated author.
    pub const FROM_AUTHOR: Self = Self(0x02);
    /// Serve the record only to its authenticated author and the users that it notifies.
    pub const TO_RECIPIENTS: Self = Self(0x04);
    /// Bridges should not copy the record to other networks.
    pub const NO_BRIDGE: Self = Self(0x08);
    /// Deliver the record to current subscribers, and do not store it.
    pub const EPHEMERAL: Self = Self(0x10);

    pub(super) const RESERVED: u16 = 0xffe0;

    /// Whether all of `flags` are set.
    pub const fn contains(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }

    /// The flags as they appear on the wire.
    pub const fn bits(self) -> u16 {
        self.0
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A typed, searchable value in a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag<'a> {
    tag_type: u16,
    value: &'a [u8],
}

impl<'a> Tag<'a> {
    pub(super) const NOTIFY: u16 = 1;
    pub(super) const HEADER_LEN: usize = 3;

    /// The tag's type.
    pub fn tag_type(&self) -> u16 {
        self.tag_type
    }

    /// Everything after the type and length, inner zeros included. Filters compare this.
    pub fn value(&self) -> &'a [u8] {
        self.value
    }

    pub(super) fn notified(&self) -> Option<PublicKey> {
        let key = self.value.get(5..)?.try_into().ok()?;
        (self.tag_type == Self::NOTIFY).then_some(PublicKey::from_bytes(key))
    }

    /// Takes the first tag from `section`, which stays as it is if that tag is malformed.
    pub(super) fn split_off(section: &mut &'a [u8]) -> Option<Self> {
        let [low, high, len] = *section.first_chunk()?;
        let (tag, rest) = section.split_at_checked(len.into())?;
        let value = tag.get(Self::HEADER_LEN..)?;
        *section = rest;
        let tag_type = u16::from_le_bytes([low, high]);
        Some(Self { tag_type, value })
    }
}
