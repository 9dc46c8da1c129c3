//! The keys by which records are found, both in a store and among live subscriptions.

use crate::{Kind, PublicKey, Record};

/// Names an author, a subkey, a kind or a tag value.
///
/// It is a fixed-size digest, and its bytes never change between releases. Two things may share a
/// key: that only costs time, since the filter is applied to whatever a key finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IndexKey([u8; 16]);

impl IndexKey {
    /// The keys under which a store files `record`, without repeats.
    pub fn of<B: AsRef<[u8]>>(record: &Record<B>) -> Vec<Self> {
        let (author, signer, kind) = (record.author(), record.signing_key(), record.kind());
        let mut keys = vec![Self::author(&author), Self::kind(kind)];
        if signer != author {
            keys.push(Self::subkey(&signer));
        }
        if kind.is_master_only() {
            keys.push(Self::master(&author, kind));
        }
        keys.extend(
            record
                .tags()
                .map(|tag| Self::tag(tag.tag_type(), tag.value())),
        );
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// The key's bytes.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    pub(crate) fn author(author: &PublicKey) -> Self {
        Self::new(b'a', &author.as_bytes()[..15])
    }

    /// Only records that their author did not sign have this key.
    pub(crate) fn subkey(signer: &PublicKey) -> Self {
        Self::new(b's', &signer.as_bytes()[..15])
    }

    pub(crate) fn kind(kind: Kind) -> Self {
        Self::new(b'k', &kind.get().to_be_bytes())
    }

    /// Finds an author's key schedule or profile without a walk through their other records.
    pub(crate) fn master(author: &PublicKey, kind: Kind) -> Self {
        Self::digest(b'm', kind.get(), author.as_bytes())
    }

    pub(crate) fn tag(tag_type: u16, value: &[u8]) -> Self {
        Self::digest(b't', tag_type, value)
    }

    fn digest(class: u8, number: u16, value: &[u8]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&number.to_be_bytes()).update(value);
        Self::new(class, &hasher.finalize().as_bytes()[..15])
    }

    fn new(class: u8, name: &[u8]) -> Self {
        let mut key = [0; 16];
        key[0] = class;
        key[1..][..name.len()].copy_from_slice(name);
        Self(key)
    }
}
