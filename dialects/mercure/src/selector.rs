//! What names topics, in a subscription or a token.

use compact_str::CompactString;
use isogloss_core::Key;

use crate::template::Template;

const EVERYTHING: &str = "*";

/// How many selectors a request or a claim may have.
pub(crate) const MAX_SELECTORS: usize = 1000;

/// `*`, a topic, or a URI template by RFC 6570. An invalid template matches only itself.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Selector {
    text: CompactString,
    template: Option<Template>,
}

/// Selectors in the order of their texts, the templates apart.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Selectors {
    plain: Box<[CompactString]>,
    templates: Box<[Selector]>,
}

impl Selector {
    /// Any text is a selector.
    pub(crate) fn new(text: impl AsRef<str>) -> Self {
        let text = text.as_ref();
        Self {
            text: text.into(),
            template: Template::parse(text),
        }
    }

    /// Whether it matches all of `topic`. This takes time linear in the topic's length.
    pub(crate) fn matches(&self, topic: &str) -> bool {
        self.text == EVERYTHING
            || self.text == topic
            || (self.template.as_ref()).is_some_and(|template| template.matches(topic))
    }
}

impl Selectors {
    pub(crate) fn new<'a>(texts: impl IntoIterator<Item = &'a str>) -> Self {
        let mut texts: Vec<_> = texts.into_iter().collect();
        if texts.contains(&EVERYTHING) {
            texts = vec![EVERYTHING];
        }
        texts.sort_unstable();
        texts.dedup();
        let selectors = texts.into_iter().map(Selector::new);
        let (templates, plain): (Vec<_>, Vec<_>) = selectors.partition(|it| it.template.is_some());
        Self {
            plain: plain.into_iter().map(|selector| selector.text).collect(),
            templates: templates.into(),
        }
    }

    pub(crate) fn matches(&self, topic: &str) -> bool {
        self.is_everything()
            || self.plain.binary_search_by(|it| (**it).cmp(topic)).is_ok()
            || self.templates.iter().any(|it| it.matches(topic))
    }

    /// Whether these surely match all that the [keys](Self::keys) of `wanted` find, and it does too.
    pub(crate) fn cover(&self, wanted: &Self) -> bool {
        let covers_each = || wanted.plain.iter().all(|topic| self.matches(topic));
        wanted.templates.is_empty()
            && (self.is_everything() || (!wanted.is_everything() && covers_each()))
    }

    /// How many passes over a topic matching may take.
    pub(crate) fn expressions(&self) -> usize {
        let templates = self.templates.iter().flat_map(|it| &it.template);
        templates.map(Template::expressions).sum()
    }

    /// Keys that find all that they match; and more, if there are templates.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        let plain = self.plain.iter().map(|text| match &**text {
            EVERYTHING => Key::prefix(""),
            topic => Key::topic(topic),
        });
        let templates = self.templates.iter().flat_map(|it| &it.template);
        plain.chain(templates.map(|template| Key::prefix(template.prefix())))
    }

    fn is_everything(&self) -> bool {
        *self.plain == [EVERYTHING]
    }
}

#[cfg(test)]
mod tests {
    use super::Selector;

    #[test]
    fn a_selector_matches_what_the_mercure_hub_would() {
        let cases: &[(&str, &[&str], &[&str])] = &[
            ("*", &["a", "é /"], &[]),
            ("a*", &["a*"], &["ab"]),
            (
                "/b/{id}",
                &["/b/1", "/b/", "/b/a-._~,%2F", "/b/{id}"],
                &[
                    "/b", "/b/1/2", "/b/a:b", "/b/a@b", "/b/a b", "/b/é", "/b/%2", "/b/a=b",
                    "/B/1", "x/b/1",
                ],
            ),
            (
                "/b/{+p}",
                &["/b/1/2?a=b#c", "/b/:@[]!$&'()*+;="],
                &["/b/a b", "/b/é", "/b/%"],
            ),
            ("/b{#p}", &["/b", "/b#", "/b#a/b"], &["/ba"]),
            ("/b{/a}", &["/b", "/b/", "/b/1"], &["/b1", "/b/1/2"]),
            ("/b{/a,b}", &["/b/1", "/b/1/2"], &["/b/1/2/3"]),
            ("/b{/a*}", &["/b", "/b/1/2/3/4"], &["/b/1?"]),
            ("b{.a}", &["b", "b.tar.gz"], &["bx"]),
            (
                "/b{?a,b}",
                &["/b", "/b?x=1", "/b?a=1&b=2"],
                &["/b?a&b&c", "/b&a=1"],
            ),
            ("/b?x{&a}", &["/b?x", "/b?x&a=1"], &["/b?x&a&b"]),
            ("/b{;a:3}", &["/b;a=12345"], &["/b;a;b"]),
            (
                "{a}-{b}.json",
                &["1-2-3.json", "-.json", "1-.json.json"],
                &["1.json", "1-2.jso"],
            ),
            ("{+a}{/b}{/c}", &["x/y/z/w"], &["x y"]),
            ("é/{a.b_c}/é", &["é/1/é"], &["é/1/e"]),
        ];
        for (selector, matched, missed) in cases {
            for topic in *matched {
                assert!(Selector::new(selector).matches(topic), "{selector} {topic}");
            }
            for topic in *missed {
                assert!(
                    !Selector::new(selector).matches(topic),
                    "{selector} {topic}"
                );
            }
        }
    }

    #[test]
    fn an_invalid_template_matches_only_itself() {
        for text in [
            "{", "{}", "{a", "{a}}", "{{a}", "{a b}", "{a-b}", "{!a}", "{a:0}", "{a:1*}", "{a,}",
            "{é}", "{a.}",
        ] {
            let selector = Selector::new(text);
            assert!(selector.matches(text), "{text}");
            assert!(
                !["", "1", "1}", "{1"]
                    .iter()
                    .any(|topic| selector.matches(topic)),
                "{text}"
            );
        }
        assert!(!Selector::new("a b{c}").matches("a b1"));
        assert!(!Selector::new("%{c}").matches("%1"));
    }

    #[test]
    fn a_template_that_would_backtrack_for_ever_is_settled() {
        let selector = Selector::new("{a}a".repeat(200) + "!");
        assert!(!selector.matches(&"a".repeat(1000)));
        assert!(selector.matches(&("a".repeat(1000) + "!")));
    }
}
