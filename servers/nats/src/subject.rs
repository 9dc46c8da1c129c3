//! Names on the broker. Users' text reaches one only as a plain word or as a hash.

use isogloss_core::broker::Interest;

use crate::link::NodeId;

/// A topic's first parts, between dots, are a token each, so that a prefix can be a wildcard. The
/// last token holds all the rest.
const TOPIC_TOKENS: usize = 6;

const MAX_WORD_BYTES: usize = 48;

pub(crate) struct Subjects {
    prefix: String,
}

impl Subjects {
    pub(crate) fn new(prefix: &str) -> Self {
        let prefix = prefix.into();
        Self { prefix }
    }

    /// How all subjects of a tenant's events start, final dot included.
    pub(crate) fn tenant(&self, tenant: &str) -> String {
        let mut subject = format!("{}.event.", self.prefix);
        push_token(&mut subject, tenant);
        subject + "."
    }

    /// The part of an event's subject that [`tenant`](Self::tenant) made.
    pub(crate) fn tenant_of(subject: &str) -> &str {
        let third_dot = subject.match_indices('.').nth(2);
        third_dot.map_or(subject, |(at, _)| &subject[..=at])
    }

    pub(crate) fn event(&self, tenant: &str, topic: &str) -> String {
        let mut subject = self.tenant(tenant);
        for part in topic.splitn(TOPIC_TOKENS, '.') {
            push_token(&mut subject, part);
            subject.push('.');
        }
        subject.pop();
        subject
    }

    pub(crate) fn interest(&self, interest: Interest<'_>) -> String {
        match interest.is_prefix {
            true => self.wildcard(interest.tenant, interest.topic),
            false => self.event(interest.tenant, interest.topic),
        }
    }

    pub(crate) fn all_events(&self) -> String {
        format!("{}.event.>", self.prefix)
    }

    pub(crate) fn reply(&self, id: NodeId, token: &str) -> String {
        format!("{}.reply.{id:x}.{token}", self.prefix)
    }

    pub(crate) fn pulse(&self) -> String {
        format!("{}.pulse", self.prefix)
    }

    pub(crate) fn node(&self, id: NodeId) -> String {
        format!("{}.node.{id:x}", self.prefix)
    }

    /// A stream's name, and how its subjects start.
    pub(crate) fn stream(&self, kind: &str, name: &str) -> (String, String) {
        let mut token = String::new();
        if !is_word(name) {
            let readable = name.chars().take(MAX_WORD_BYTES);
            token.extend(readable.map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }));
        }
        push_token(&mut token, name);
        let prefix = &self.prefix;
        (
            format!("{prefix}_{kind}_{token}"),
            format!("{prefix}.{kind}.{token}."),
        )
    }

    /// A prefix that ends within a token is widened to the dot before it.
    fn wildcard(&self, tenant: &str, start: &str) -> String {
        let mut subject = self.tenant(tenant);
        let mut whole_parts: Vec<_> = start.splitn(TOPIC_TOKENS, '.').collect();
        whole_parts.pop();
        for part in whole_parts {
            push_token(&mut subject, part);
            subject.push('.');
        }
        subject + ">"
    }
}

pub(crate) fn push_hash(subject: &mut String, text: &str) {
    subject.push('~');
    subject.push_str(&blake3::hash(text.as_bytes()).to_hex()[..32]);
}

fn push_token(subject: &mut String, text: &str) {
    match is_word(text) {
        true => subject.push_str(text),
        false => push_hash(subject, text),
    }
}

fn is_word(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    (1..=MAX_WORD_BYTES).contains(&text.len()) && text.bytes().all(is_plain)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const TEXT: &str = "[ab.*> \r\né~]{0,14}";

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(8), ..Config::default() })]

        #[test]
        fn a_prefix_covers_its_topics(tenant in TEXT, start in TEXT, rest in TEXT) {
            let subjects = Subjects::new("p");
            let subject = subjects.event(&tenant, &format!("{start}{rest}"));
            let wildcard = subjects.wildcard(&tenant, &start);
            prop_assert!(subject.starts_with(wildcard.strip_suffix('>').unwrap()));
            prop_assert_eq!(Subjects::tenant_of(&subject), subjects.tenant(&tenant));
            prop_assert!(subject.split('.').all(|token| is_word(token.trim_start_matches('~'))));
        }
    }

    #[test]
    fn subjects_are_readable_and_short() {
        let subjects = Subjects::new("p");
        assert_eq!(subjects.event("t", "io.cozy"), "p.event.t.io.cozy");
        assert_eq!(subjects.wildcard("t", "io.co"), "p.event.t.io.>");
        assert!(subjects.event(&"é".repeat(512), &".".repeat(1024)).len() < 400);
    }
}
