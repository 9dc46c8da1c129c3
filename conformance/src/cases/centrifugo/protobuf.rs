//! As much of Protobuf's encoding as the cases need: varints, and fields with a length.

use crate::check::{Verdict, failure};

const VARINT: u64 = 0;
const WITH_LENGTH: u64 = 2;

pub(super) fn number(field: u64, value: u64) -> Vec<u8> {
    [varint(field << 3 | VARINT), varint(value)].concat()
}

pub(super) fn bytes(field: u64, value: impl AsRef<[u8]>) -> Vec<u8> {
    [varint(field << 3 | WITH_LENGTH), delimited(value.as_ref())].concat()
}

pub(super) fn delimited(item: &[u8]) -> Vec<u8> {
    [&varint(item.len() as u64), item].concat()
}

fn varint(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
    bytes
}

/// One message's fields, by number.
#[derive(Debug, Default)]
pub(super) struct Fields {
    numbers: Vec<(u64, u64)>,
    strings: Vec<(u64, Vec<u8>)>,
}

impl Fields {
    /// The messages that follow each other, each after its length.
    pub(super) fn sequence(mut rest: &[u8]) -> Option<Vec<Self>> {
        let mut all = Vec::new();
        while !rest.is_empty() {
            all.push(Self::parse(take_delimited(&mut rest)?)?);
        }
        Some(all)
    }

    /// The protocol has no field of a fixed width.
    fn parse(mut rest: &[u8]) -> Option<Self> {
        let mut fields = Self::default();
        while !rest.is_empty() {
            let key = take_varint(&mut rest)?;
            match key & 7 {
                VARINT => fields.numbers.push((key >> 3, take_varint(&mut rest)?)),
                WITH_LENGTH => fields
                    .strings
                    .push((key >> 3, take_delimited(&mut rest)?.to_vec())),
                _ => return None,
            }
        }
        Some(fields)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.numbers.is_empty() && self.strings.is_empty()
    }

    /// 0 if it is absent.
    pub(super) fn number(&self, field: u64) -> u64 {
        self.numbers
            .iter()
            .rfind(|it| it.0 == field)
            .map_or(0, |it| it.1)
    }

    /// Empty if it is absent.
    pub(super) fn bytes(&self, field: u64) -> &[u8] {
        self.strings
            .iter()
            .rfind(|it| it.0 == field)
            .map_or(&[], |it| &it.1)
    }

    pub(super) fn messages(&self, field: u64) -> Verdict<Vec<Self>> {
        let all = self.strings.iter().filter(|it| it.0 == field);
        all.map(|it| Self::parse(&it.1).ok_or_else(|| self.lacks(field)))
            .collect()
    }

    pub(super) fn message(&self, field: u64) -> Verdict<Self> {
        self.messages(field)?.pop().ok_or_else(|| self.lacks(field))
    }

    fn lacks(&self, field: u64) -> crate::check::Stop {
        failure(format!("a message in field {field}"), format!("{self:?}"))
    }
}

fn take_varint(rest: &mut &[u8]) -> Option<u64> {
    let length = rest.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
    let digits = rest.split_off(..length)?.iter().rev();
    Some(digits.fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
}

fn take_delimited<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_varint(rest)?).ok()?;
    rest.split_off(..length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_bytes_are_written_and_read() {
        const REPLY: &[u8] = b"\x07\x08\xac\x02\x32\x02\x18\x01";
        assert_eq!(
            delimited(&[number(1, 300), bytes(6, number(3, 1))].concat()),
            REPLY
        );
        let replies = Fields::sequence(&[REPLY, b"\x00"].concat()).unwrap();
        assert_eq!(replies[0].number(1), 300);
        assert_eq!(replies[0].message(6).unwrap().number(3), 1);
        assert!(replies[1].is_empty());
        for cut in 1..REPLY.len() {
            assert!(Fields::sequence(&REPLY[..cut]).is_none(), "{cut}");
        }
    }
}
