//! Records, filters and messages, as bytes.

use std::fmt;

use ed25519_dalek::{
    SigningKey,
    ed25519::signature::digest::{
        FixedOutput, HashMarker, Output, OutputSizeUser, Update, consts::U64,
    },
};

use crate::context::random;

pub(super) mod code {
    /// Also ON_REQUEST.
    pub(crate) const OK: u8 = 0x01;
    pub(crate) const DUPLICATE: u8 = 0x02;
    pub(crate) const INVALID: u8 = 0x10;
    pub(crate) const TOO_OPEN: u8 = 0x11;
    pub(crate) const TOO_FAST: u8 = 0x12;
    pub(crate) const TEMP_BANNED: u8 = 0x13;
    pub(crate) const PERM_BANNED: u8 = 0x14;
    pub(crate) const REQUIRES_AUTHN: u8 = 0x15;
    pub(crate) const REQUIRES_AUTHZ: u8 = 0x16;
    pub(crate) const SHUTTING_DOWN: u8 = 0x30;
}

pub(super) mod flag {
    pub(crate) const FROM_AUTHOR: u16 = 0x02;
    pub(crate) const TO_RECIPIENTS: u16 = 0x04;
    pub(crate) const EPHEMERAL: u16 = 0x10;
}

pub(super) const HEADER: usize = 208;

/// Milliseconds since 1970, with the leap seconds that the protocol counts.
pub(super) fn now() -> u64 {
    jiff::Timestamp::now().as_millisecond().unsigned_abs() + 28_000
}

pub(super) fn new_key() -> SigningKey {
    SigningKey::from_bytes(&random())
}

pub(super) fn public(key: &SigningKey) -> [u8; 32] {
    key.verifying_key().to_bytes()
}

/// A record before it is signed.
#[derive(Clone)]
pub(super) struct Draft {
    pub(super) signer: SigningKey,
    pub(super) author: [u8; 32],
    pub(super) kind: u16,
    pub(super) nonce: [u8; 8],
    pub(super) original_time: u64,
    pub(super) time: u64,
    pub(super) flags: u16,
    pub(super) tags: Vec<u8>,
    pub(super) payload: Vec<u8>,
}

impl Draft {
    pub(super) fn new(author: &SigningKey, time: u64) -> Self {
        Self {
            signer: author.clone(),
            author: public(author),
            kind: 3,
            nonce: random(),
            original_time: time,
            time,
            flags: 0,
            tags: Vec::new(),
            payload: b"conformance".to_vec(),
        }
    }

    pub(super) fn tagged(mut self, tag_type: u16, value: &[u8]) -> Self {
        self.tags
            .extend([&tag_type.to_le_bytes()[..], &[value.len() as u8 + 3], value].concat());
        self
    }

    pub(super) fn sign(&self) -> Record {
        self.sign_changed(|_| {})
    }

    /// Lets `change` spoil the bytes before they are hashed and signed.
    pub(super) fn sign_changed(&self, change: impl FnOnce(&mut Vec<u8>)) -> Record {
        let mut bytes = [
            &[0; 112][..],
            &public(&self.signer),
            &(self.original_time | 1 << 47).to_be_bytes()[2..],
            &self.kind.to_le_bytes(),
            &self.nonce,
            &self.author,
            &self.flags.to_le_bytes(),
            &self.time.to_le_bytes()[..6],
            &[0; 2],
            &(self.tags.len() as u16).to_le_bytes(),
            &(self.payload.len() as u32).to_le_bytes(),
            &padded(self.tags.clone()),
            &padded(self.payload.clone()),
        ]
        .concat();
        change(&mut bytes);
        let mut hash = Blake3::default();
        hash.update(&bytes[112..]);
        bytes[64..70].copy_from_slice(&self.time.to_be_bytes()[2..]);
        hash.0.finalize_xof().fill(&mut bytes[72..112]);
        let signature = self
            .signer
            .sign_prehashed(hash, Some(b"Mosaic"))
            .expect("the context is short");
        bytes[..64].copy_from_slice(&signature.to_bytes());
        Record(bytes)
    }
}

#[derive(Clone, PartialEq)]
pub(super) struct Record(pub(super) Vec<u8>);

impl Record {
    pub(super) fn id(&self) -> &[u8] {
        self.0.get(64..112).unwrap_or_default()
    }

    pub(super) fn address(&self) -> &[u8] {
        self.0.get(144..192).unwrap_or_default()
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The hash tells apart records that share an ID but differ elsewhere.
        let (id, hash) = (
            self.id().get(..12).unwrap_or_default(),
            blake3::hash(&self.0),
        );
        write!(
            f,
            "record {}… ({} bytes, {:.6})",
            hex::encode(id),
            self.0.len(),
            hash.to_hex()
        )
    }
}

/// BLAKE3 with 64 bytes of output, which takes the place of SHA-512 as the pre-hash.
#[derive(Default)]
struct Blake3(blake3::Hasher);

impl HashMarker for Blake3 {}

impl OutputSizeUser for Blake3 {
    type OutputSize = U64;
}

impl Update for Blake3 {
    fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }
}

impl FixedOutput for Blake3 {
    fn finalize_into(self, out: &mut Output<Self>) {
        self.0.finalize_xof().fill(out);
    }
}

fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    bytes
}

/// The entries of a filter, which is their concatenation.
pub(super) mod filter {
    use super::padded;

    pub(crate) const EXCLUDE: u8 = 0x01;
    pub(crate) const AUTHORS: u8 = 0x04;
    pub(crate) const SIGNERS: u8 = 0x05;
    pub(crate) const TIMES: u8 = 0x06;
    pub(crate) const SINCE: u8 = 0x07;
    pub(crate) const UNTIL: u8 = 0x08;
    pub(crate) const RECEIVED_ATS: u8 = 0x09;
    pub(crate) const RECEIVED_SINCE: u8 = 0x0a;
    pub(crate) const RECEIVED_UNTIL: u8 = 0x0b;
    pub(crate) const KINDS: u8 = 0x0c;

    pub(crate) fn listing(entry: u8, items: &[&[u8]]) -> Vec<u8> {
        padded(
            [
                vec![entry, 0, 0, 0, 0, 0, 0, items.len() as u8],
                items.concat(),
            ]
            .concat(),
        )
    }

    pub(crate) fn time(milliseconds: u64) -> [u8; 8] {
        (milliseconds << 16).to_le_bytes()
    }

    pub(crate) fn bound(entry: u8, milliseconds: u64) -> Vec<u8> {
        [[entry, 0, 0, 0, 0, 0, 0, 0], time(milliseconds)].concat()
    }

    /// Holds if any term has all its values, which it names by index.
    pub(crate) fn tags(tag_type: u16, values: &[&[u8]], terms: &[&[u8]]) -> Vec<u8> {
        let mut condition = Vec::new();
        for items in [values, terms] {
            condition.push(items.len() as u8);
            condition.extend(
                items
                    .iter()
                    .flat_map(|item| [&[item.len() as u8], *item].concat()),
            );
        }
        let length = (condition.len() as u16).to_le_bytes();
        padded(
            [
                &[0x0d, 0][..],
                &tag_type.to_le_bytes(),
                &[0, 0],
                &length,
                &condition,
            ]
            .concat(),
        )
    }
}

/// What a client sends.
pub(super) mod message {
    use super::Record;

    fn start(message_type: u8, query: u16, limit: u32) -> Vec<u8> {
        [
            &[message_type, 0][..],
            &query.to_le_bytes(),
            &limit.to_le_bytes(),
        ]
        .concat()
    }

    pub(crate) fn get(query: u16, references: &[&[u8]]) -> Vec<u8> {
        [start(1, query, 0), references.concat()].concat()
    }

    pub(crate) fn query(query: u16, limit: u32, filter: &[u8]) -> Vec<u8> {
        [
            &start(2, query, limit)[..],
            &(filter.len() as u64).to_le_bytes(),
            filter,
        ]
        .concat()
    }

    pub(crate) fn subscribe(query: u16, limit: u32, filter: &[u8]) -> Vec<u8> {
        [
            &start(3, query, limit)[..],
            &(filter.len() as u64).to_le_bytes(),
            filter,
        ]
        .concat()
    }

    pub(crate) fn unsubscribe(query: u16) -> Vec<u8> {
        start(4, query, 0)
    }

    pub(crate) fn submission(record: &Record) -> Vec<u8> {
        [
            &((record.0.len() as u64) << 8 | 5).to_le_bytes()[..],
            &record.0,
        ]
        .concat()
    }
}

/// What a server sends.
#[derive(Debug, PartialEq)]
pub(super) enum Reply {
    Record { query: u16, record: Record },
    LocallyComplete { query: u16 },
    QueryClosed { query: u16, code: u8 },
    SubmissionResult { code: u8, prefix: String },
}

impl Reply {
    /// `None` unless every length and every zeroed byte is right.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let query = u16::from_le_bytes([*bytes.get(2)?, *bytes.get(3)?]);
        match *bytes {
            [0x80, 0, _, _, 0, a, b, c, ref record @ ..]
                if u32::from_le_bytes([a, b, c, 0]) as usize == record.len() =>
            {
                Some(Self::Record {
                    query,
                    record: Record(record.to_vec()),
                })
            }
            [0x81, 0, _, _, 0, 0, 0, 0] => Some(Self::LocallyComplete { query }),
            [0x82, code, _, _, 0, 0, 0, 0] => Some(Self::QueryClosed { query, code }),
            [0x83, code, 0, 0, 0, 0, 0, 0, ref prefix @ ..] if prefix.len() == 32 => {
                Some(Self::SubmissionResult {
                    code,
                    prefix: hex::encode(prefix),
                })
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The protocol's own library accepts this record.
    #[test]
    fn signs_a_known_record() {
        let seed = hex::decode("90f80fdcc659ddd8659c34cd597f8b28933daac2bf0d9b5ddb9be35906598870");
        let key = SigningKey::from_bytes(&seed.unwrap().try_into().unwrap());
        let draft = Draft {
            nonce: 0x808f_f79d_9186_704d_u64.to_be_bytes(),
            payload: hex::decode("00ca8e08dae4d9bf7a").unwrap(),
            ..Draft::new(&key, 1_734_360_441_516)
        };
        let signature_and_id = "c11fbc0a8a32f018481aa85b2dc2509866379eed697a8815ba6f3103f3066186\
            0a4a069186f1ca8452d04dc405f061c5e617e2a7257334aed6267b9afea86a0f0193cff022ac0000\
            ac026b568c42b2560724d71089c8ac4872b5b71807a458bc496e5ab5384481ce70beb54f8def30ef";
        assert_eq!(hex::encode(&draft.sign().0[..112]), signature_and_id);
    }

    #[test]
    fn writes_a_known_tag_filter() {
        let entry = filter::tags(0x100, &[b"red", b"green"], &[&[0], &[1]]);
        assert_eq!(
            hex::encode(entry),
            "0d00000100001000020372656405677265656e0201000101"
        );
    }
}
