//! Text as editors and shells save it.

use std::borrow::Cow;

use crate::Error;

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n`.
/// Clean text is not copied.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    // Our formats all start with ASCII, so a zero byte tells UTF-16 that has no mark.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Error::new("the text seems to be UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?.into(),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?.into(),
        _ => Cow::Borrowed(utf8(bytes)?.trim_start_matches('\u{feff}')),
    };
    if text.contains('\r') {
        return Ok(text.replace("\r\n", "\n").replace('\r', "\n").into());
    }
    Ok(text)
}

/// The line, from 1, on which the byte at `offset` stands.
pub(crate) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text
        .iter()
        .take(offset)
        .filter(|&&byte| byte == b'\n')
        .count()
}

fn utf8(bytes: &[u8]) -> Result<&str, Error> {
    str::from_utf8(bytes).map_err(|error| {
        let line = line_at(bytes, error.valid_up_to());
        Error::new(format!("line {line} is not UTF-8; save the text as UTF-8"))
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Error> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let units = pairs
        .iter()
        .copied()
        .map(unit)
        .skip_while(|&unit| unit == 0xfeff);
    let text = char::decode_utf16(units)
        .collect::<Result<String, _>>()
        .ok();
    text.filter(|_| odd_byte.is_empty())
        .ok_or_else(|| Error::new("the text starts as UTF-16, but is not valid UTF-16"))
}
