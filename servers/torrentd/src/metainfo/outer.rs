//! The outer dictionary of a `.torrent` file, read leniently.
//!
//! Only `info` has to be right. Makers write the rest as they please, and servers add line ends.

/// Far above any real file, and far below what the engine's recursive parser can bear.
const MAX_DEPTH: usize = 256;

#[derive(Default)]
pub(crate) struct Outer<'a> {
    /// The bytes that the torrent's hash is of.
    pub(crate) info: &'a [u8],
    pub(crate) trackers: Vec<&'a [u8]>,
    pub(crate) creator: Option<&'a [u8]>,
    pub(crate) comment: Option<&'a [u8]>,
}

impl<'a> Outer<'a> {
    /// Reads up to the dictionary's end, or to the first thing that is not bencode.
    pub(crate) fn read(file: &'a [u8]) -> Result<Self, &'static str> {
        let file = file.strip_prefix(b"\xef\xbb\xbf").unwrap_or(file);
        let mut rest = (file.trim_ascii_start().strip_prefix(b"d")).ok_or(
            "it does not start as a .torrent file does; it may be a web page, or saved as text",
        )?;
        let (mut outer, mut announce) = (Self::default(), None);
        while let Some((key, mut value)) = text(&mut rest).zip(value(&mut rest)) {
            match key {
                b"info" if outer.info.is_empty() => outer.info = value,
                b"announce" => announce = text(&mut value),
                b"announce-list" => outer.trackers = texts_in(value),
                b"created by" => outer.creator = text(&mut value),
                b"comment" => outer.comment = text(&mut value),
                _ => {}
            }
        }
        if outer.trackers.is_empty() {
            outer.trackers.extend(announce);
        }
        match outer.info.starts_with(b"d") {
            true => Ok(outer),
            false => Err("it has no whole `info`; it may be cut short, or saved as text"),
        }
    }
}

fn text<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let digits = rest.iter().take_while(|it| it.is_ascii_digit()).count();
    let length = str::from_utf8(&rest[..digits]).ok()?.parse().ok()?;
    let (text, after) = rest[digits..]
        .strip_prefix(b":")?
        .split_at_checked(length)?;
    *rest = after;
    Some(text)
}

/// Takes one whole value of any type.
fn value<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (whole, mut depth) = (*rest, 0);
    loop {
        match rest.first()? {
            b'd' | b'l' if depth < MAX_DEPTH => (depth, *rest) = (depth + 1, &rest[1..]),
            b'e' if depth > 0 => (depth, *rest) = (depth - 1, &rest[1..]),
            b'i' => *rest = &rest[rest.iter().position(|it| *it == b'e')? + 1..],
            _ => drop(text(rest)?),
        }
        if depth == 0 {
            return Some(&whole[..whole.len() - rest.len()]);
        }
    }
}

/// The texts of a list, however it is nested.
fn texts_in(mut rest: &[u8]) -> Vec<&[u8]> {
    let mut texts = Vec::new();
    while let Some((first, after)) = rest.split_first() {
        match first {
            b'l' | b'e' => rest = after,
            _ => match value(&mut rest) {
                Some(mut element) => texts.extend(text(&mut element).filter(|it| !it.is_empty())),
                None => break,
            },
        }
    }
    texts
}
