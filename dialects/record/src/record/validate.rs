//! The full validation of a record.

use super::{Flags, Record, Tag, at, hash};
use crate::{InvalidRecord, PublicKey, key::Point};

/// Validates a run of records. Runs tend to come from one signer, whose key is decoded only once.
#[derive(Default)]
pub(crate) struct Validator {
    last_signer: Option<(PublicKey, Point)>,
}

impl Validator {
    pub(crate) fn validate<B: AsRef<[u8]>>(
        &mut self,
        bytes: B,
    ) -> Result<Record<B>, InvalidRecord> {
        let record = Record::parse_trusted(bytes)?;
        let (signing_key, author) = (record.signing_key(), record.author());
        let signer = self.point(signing_key).ok_or(InvalidRecord::SigningKey)?;
        require(
            author == signing_key || author.point().is_some(),
            InvalidRecord::AuthorKey,
        )?;

        let hash = hash(record.as_bytes());
        require(
            record.field::<40>(at::ID_HASH) == hash[..40],
            InvalidRecord::Hash,
        )?;
        let (id, timestamp) = (record.id(), record.timestamp());
        require(timestamp.as_millis() >> 47 == 0, InvalidRecord::Timestamp)?;
        // The signature does not cover these eight bytes: unchecked, they would let anyone
        // replay a record under new IDs.
        require(
            !id.is_address() && id.timestamp() == timestamp,
            InvalidRecord::IdTimestamp,
        )?;
        require(id.as_bytes()[6..8] == [0, 0], InvalidRecord::IdZero)?;
        require(
            signer.verifies(hash, &record.field(at::SIGNATURE)),
            InvalidRecord::Signature,
        )?;

        check_content(&record)?;
        Ok(record)
    }

    fn point(&mut self, key: PublicKey) -> Option<Point> {
        if self.last_signer.is_none_or(|(last, _)| last != key) {
            self.last_signer = Some((key, key.point()?));
        }
        self.last_signer.map(|(_, point)| point)
    }
}

/// The rules that a correctly signed record can still break.
pub(super) fn check_content<B: AsRef<[u8]>>(record: &Record<B>) -> Result<(), InvalidRecord> {
    let address = record.address();
    require(address.is_address(), InvalidRecord::Address)?;
    require(
        address.timestamp() <= record.timestamp(),
        InvalidRecord::OriginalTimestamp,
    )?;
    require(
        record.flags().bits() & Flags::RESERVED == 0,
        InvalidRecord::Flags,
    )?;
    let mut tags = record.tag_section();
    while Tag::split_off(&mut tags).is_some() {}
    require(tags.is_empty(), InvalidRecord::Tags)?;
    require(
        !record.kind().is_master_only() || record.signing_key() == record.author(),
        InvalidRecord::MasterOnly,
    )
}

pub(super) fn require(holds: bool, otherwise: InvalidRecord) -> Result<(), InvalidRecord> {
    if holds { Ok(()) } else { Err(otherwise) }
}
