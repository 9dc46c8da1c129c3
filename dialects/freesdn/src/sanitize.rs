//! Removing secrets from JSON text, in one pass and without parsing it into a tree.
//!
//! The text is known to be valid, so it is enough to step over strings and count brackets. What
//! is kept is passed on in runs: an object with nothing to remove is a single one.

/// The members of the outermost object that say whom it concerns, as JSON text.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Subjects<'a> {
    pub(crate) site_id: Option<&'a str>,
    pub(crate) user_id: Option<&'a str>,
}

/// Writes the valid JSON `text` without its sensitive members, at any depth.
pub(crate) fn copy<'a>(text: &'a str, mut write: impl FnMut(&str)) -> Subjects<'a> {
    let bytes = text.as_bytes();
    let mut subjects = Subjects::default();
    let (mut at, mut run_start, mut depth) = (0, 0, 0);
    // The comma before the member at hand, unless that is the first one kept in its object.
    let mut comma = None;
    while let Some(&byte) = bytes.get(at) {
        let start = at;
        at += 1;
        match byte {
            b'{' => (depth, comma) = (depth + 1, None),
            b'}' => depth -= 1,
            b',' => comma = Some(start),
            b'"' => {
                at = string_end(bytes, start);
                let quoted = &text[start..at];
                at += bytes[at..].len() - bytes[at..].trim_ascii_start().len();
                if bytes.get(at) != Some(&b':') {
                    continue;
                }
                let value = || text[at + 1..value_end(bytes, at)].trim_ascii();
                match classify(quoted) {
                    Name::SiteId if depth == 1 => subjects.site_id = Some(value()),
                    Name::UserId if depth == 1 => subjects.user_id = Some(value()),
                    Name::Sensitive => {
                        write(&text[run_start..comma.unwrap_or(start)]);
                        at = value_end(bytes, at);
                        at += usize::from(comma.is_none() && bytes.get(at) == Some(&b','));
                        run_start = at;
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }
    write(&text[run_start..]);
    subjects
}

enum Name {
    Sensitive,
    SiteId,
    UserId,
    Other,
}

fn classify(quoted: &str) -> Name {
    let name = &quoted[1..quoted.len() - 1];
    // Plain names are by far the most common, and need neither unescaping nor lowering.
    let is_plain = |byte: u8| byte.is_ascii() && !byte.is_ascii_uppercase() && byte != b'\\';
    if name.bytes().all(is_plain) {
        return classify_spelt(name, name);
    }
    let name: String = serde_json::from_str(quoted).unwrap_or_default();
    classify_spelt(&name, &name.to_lowercase())
}

fn classify_spelt(name: &str, lowered: &str) -> Name {
    match (name, lowered) {
        ("site_id", _) => Name::SiteId,
        ("user_id", _) => Name::UserId,
        (
            _,
            "access_token" | "api_key" | "api_secret" | "client_secret" | "cookie" | "credentials"
            | "encryption_key" | "hashed_password" | "mfa_backup_codes" | "mfa_secret" | "password"
            | "private_key" | "refresh_token" | "secret" | "session_token" | "ssh_key" | "token",
        ) => Name::Sensitive,
        _ => Name::Other,
    }
}

/// The place after the string that opens at `start`.
fn string_end(bytes: &[u8], start: usize) -> usize {
    let mut at = start + 1;
    while let Some(&byte) = bytes.get(at) {
        at += if byte == b'\\' { 2 } else { 1 };
        if byte == b'"' {
            break;
        }
    }
    at
}

/// The place of the comma or brace that ends the member whose colon is at `at`.
fn value_end(bytes: &[u8], mut at: usize) -> usize {
    let mut depth = 0_usize;
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b',' | b'}' if depth == 0 => break,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            b'"' => at = string_end(bytes, at) - 1,
            _ => {}
        }
        at += 1;
    }
    at
}
