//! What a channel's name says of it.

/// Starts the name of the channel that only the signed-in user of that id may have.
const TO_USER: &str = "#server-to-user-";

const CACHE_PREFIXES: [&str; 4] = [
    "cache-",
    "private-cache-",
    "private-encrypted-cache-",
    "presence-cache-",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind<'a> {
    Public,
    Private,
    Presence,
    User(&'a str),
}

impl<'a> Kind<'a> {
    pub(crate) fn of(channel: &'a str) -> Self {
        match channel.strip_prefix(TO_USER) {
            Some(user) => Self::User(user),
            None if channel.starts_with("private-") => Self::Private,
            None if channel.starts_with("presence-") => Self::Presence,
            None => Self::Public,
        }
    }
}

pub(crate) fn has_cache(channel: &str) -> bool {
    CACHE_PREFIXES.iter().any(|it| channel.starts_with(it))
}

pub(crate) fn is_valid(channel: &str, max_bytes: usize) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_=@,.;".contains(&byte);
    (1..=max_bytes).contains(&channel.len())
        && match Kind::of(channel) {
            Kind::User(user) => !user.is_empty(),
            _ => channel.bytes().all(is_allowed),
        }
}

pub(crate) fn check(channel: &str, max_bytes: usize) -> Result<(), String> {
    is_valid(channel, max_bytes).then_some(()).ok_or_else(|| {
        format!("a channel's name is 1 to {max_bytes} letters, digits or any of - _ = @ , . ;")
    })
}
