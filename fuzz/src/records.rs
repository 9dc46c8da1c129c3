//! Signed records from a fuzzer's bytes, since it cannot guess a signature.

use std::sync::LazyLock;

use isogloss_record::{Flags, Kind, Record, SecretKey, Timestamp};

/// Few, so that authors, recipients and addresses meet.
pub static KEYS: LazyLock<[SecretKey; 2]> =
    LazyLock::new(|| [1, 2].map(|seed| SecretKey::from_bytes([seed; 32])));

const FLAGS: [Flags; 4] = [
    Flags::ZSTD,
    Flags::FROM_AUTHOR,
    Flags::TO_RECIPIENTS,
    Flags::EPHEMERAL,
];

/// The bytes are: eight switches, the kind, the time, the tag's type and length, the tag's value,
/// and the payload. The last switch makes it a new version of `previous`.
pub fn sign(bytes: &[u8], previous: Option<&Record>) -> Option<Record> {
    let (&[switches, kind, time, tag_type, tag_len], rest) = bytes.split_first_chunk()?;
    let (tag, payload) = rest.split_at(rest.len().min(tag_len.into()));
    let is_on = |bit: usize| switches >> bit & 1 == 1;
    let mut record = Record::builder(Kind::new(kind.into()))
        .timestamp(Timestamp::from_millis(time.into()))
        .nonce([0; 8])
        .author(KEYS[usize::from(is_on(4))].public())
        .tag(tag_type.into(), tag)
        .payload(payload);
    for bit in (0..FLAGS.len()).filter(|&bit| is_on(bit)) {
        record = record.flags(FLAGS[bit]);
    }
    if is_on(6) {
        record = record.notify(KEYS[0].public());
    }
    if let Some(previous) = previous.filter(|_| is_on(7)) {
        record = record.replaces(previous.address());
    }
    record.sign(&KEYS[usize::from(is_on(5))]).ok()
}
