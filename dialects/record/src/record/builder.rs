//! Building and signing a record.

use super::validate::{check_content, require};
use super::{Flags, Kind, MAX_RECORD_LEN, Record, Reference, Tag, Timestamp, at, hash};
use crate::{InvalidRecord, PublicKey, SecretKey};

/// Builds a [`Record`]. Whatever it signs is valid.
#[derive(Clone, Debug)]
#[must_use]
pub struct RecordBuilder {
    kind: Kind,
    author: Option<PublicKey>,
    replaces: Option<Reference>,
    nonce: Option<[u8; 8]>,
    timestamp: Option<Timestamp>,
    flags: Flags,
    app_flags: u16,
    tags: Vec<(u16, Vec<u8>)>,
    payload: Vec<u8>,
}

impl RecordBuilder {
    pub(super) fn new(kind: Kind) -> Self {
        Self {
            kind,
            author: None,
            replaces: None,
            nonce: None,
            timestamp: None,
            flags: Flags::default(),
            app_flags: 0,
            tags: Vec::new(),
            payload: Vec::new(),
        }
    }

    /// Names the author, when a subkey signs. By default the signer is the author.
    pub fn author(mut self, author: PublicKey) -> Self {
        self.author = Some(author);
        self
    }

    /// Makes this a new version at `address`, which then decides the kind, author and nonce.
    pub fn replaces(mut self, address: Reference) -> Self {
        self.replaces = Some(address);
        self
    }

    /// Sets what tells apart the addresses of one author, kind and time. By default it is random.
    pub fn nonce(mut self, nonce: [u8; 8]) -> Self {
        self.nonce = Some(nonce);
        self
    }

    /// Sets the time. By default it is that of signing.
    pub fn timestamp(mut self, timestamp: Timestamp) -> Self {
        self.timestamp = Some(timestamp);
        self
    }

    /// Adds flags.
    pub fn flags(mut self, flags: Flags) -> Self {
        self.flags = self.flags | flags;
        self
    }

    /// Sets the flags whose meaning is up to the application.
    pub fn app_flags(mut self, app_flags: u16) -> Self {
        self.app_flags = app_flags;
        self
    }

    /// Adds a tag, with a value of at most 252 bytes.
    pub fn tag(mut self, tag_type: u16, value: impl Into<Vec<u8>>) -> Self {
        self.tags.push((tag_type, value.into()));
        self
    }

    /// Adds a notify tag, which makes `user` a recipient.
    pub fn notify(self, user: PublicKey) -> Self {
        self.tag(Tag::NOTIFY, [&[0; 5][..], user.as_bytes()].concat())
    }

    /// Sets the payload.
    pub fn payload(mut self, payload: impl Into<Vec<u8>>) -> Self {
        self.payload = payload.into();
        self
    }

    /// Signs the record, or names the rule that it would break.
    ///
    /// # Panics
    ///
    /// If a random nonce is needed and the operating system has no randomness to give.
    pub fn sign(self, key: &SecretKey) -> Result<Record, InvalidRecord> {
        let timestamp = self.timestamp.unwrap_or_else(Timestamp::now);
        require(timestamp.as_millis() >> 47 == 0, InvalidRecord::Timestamp)?;
        let tags = self.tag_section().ok_or(InvalidRecord::Tags)?;
        let tags_len = u16::try_from(tags.len()).map_err(|_| InvalidRecord::Tags)?;
        require(self.payload.len() <= MAX_RECORD_LEN, InvalidRecord::Length)?;
        let id = Reference::first_at(timestamp.as_millis());

        let mut bytes = vec![0; at::ID];
        bytes.extend(id.as_bytes());
        bytes.extend(key.public().as_bytes());
        bytes.extend(self.address(&id, key.public()).as_bytes());
        bytes.extend(self.flags.bits().to_le_bytes());
        bytes.extend(timestamp.to_le_bytes());
        bytes.extend(self.app_flags.to_le_bytes());
        bytes.extend(tags_len.to_le_bytes());
        bytes.extend((self.payload.len() as u32).to_le_bytes());
        for section in [&tags, &self.payload] {
            bytes.extend(section);
            bytes.resize(bytes.len().next_multiple_of(8), 0);
        }

        let hash = hash(&bytes);
        bytes[at::ID_HASH..at::SIGNING_KEY].copy_from_slice(&hash[..40]);
        bytes[at::SIGNATURE..at::ID].copy_from_slice(&key.sign(hash));
        let record = Record::parse_trusted(bytes.into())?;
        require(
            record.author() == key.public() || record.author().point().is_some(),
            InvalidRecord::AuthorKey,
        )?;
        check_content(&record)?;
        Ok(record)
    }

    fn address(&self, id: &Reference, signer: PublicKey) -> Reference {
        self.replaces.unwrap_or_else(|| {
            let nonce = self.nonce.unwrap_or_else(|| {
                let random = getrandom::u64().expect("the operating system has randomness");
                random.to_le_bytes()
            });
            let mut address = *id.as_bytes();
            address[0] |= 0x80;
            address[6..8].copy_from_slice(&self.kind.get().to_le_bytes());
            address[8..16].copy_from_slice(&nonce);
            address[16..].copy_from_slice(self.author.unwrap_or(signer).as_bytes());
            Reference::from_bytes(address)
        })
    }

    fn tag_section(&self) -> Option<Vec<u8>> {
        let mut section = Vec::new();
        for (tag_type, value) in &self.tags {
            section.extend(tag_type.to_le_bytes());
            section.push(u8::try_from(Tag::HEADER_LEN + value.len()).ok()?);
            section.extend(value);
        }
        Some(section)
    }
}
