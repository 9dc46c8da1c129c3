//! What names topics, in a subscription or a token.

use compact_str::CompactString;
use isogloss_core::Key;

use crate::template::Template;

const EVERYTHING: &str = "*";

/// How many selectors a request or a claim may have.
pub(crate) const MAX_SELECTORS: usize = 1000;

/// `*`, a topic, or a URI template by RFC 6570. An invalid template matches only itself.
///
/// ```
/// # use isogloss_mercure::Selector;
/// assert!(Selector::new("/books/{id}").matches("/books/1"));
/// assert!(!Selector::new("/books/{id}").matches("/books/1/reviews"));
/// assert!(Selector::new("/books/{+rest}").matches("/books/1/reviews"));
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Selector {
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
    pub fn new(text: impl AsRef<str>) -> Self {
        let text = text.as_ref();
        Self {
            text: text.into(),
            template: Template::parse(text),
        }
    }

    /// Whether it matches all of `topic`. This takes time linear in the topic's length.
    pub fn matches(&self, topic: &str) -> bool {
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
