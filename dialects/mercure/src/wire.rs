//! Reading what subscribers and publishers send. An error is the text of a 400.

use std::borrow::Cow;

use isogloss_core::Event;
use isogloss_core::http::Request;

use crate::encode::{GAP, POSITION_SIGN};
use crate::selector::{MAX_SELECTORS, Selectors};

pub(crate) const LAST_EVENT_ID: &str = "last-event-id";

/// The cursor before all that is kept.
pub(crate) const EARLIEST: &str = "earliest";

/// Each costs a pass over the topic of every update that its template's prefix finds.
const MAX_EXPRESSIONS: usize = 2000;

pub(crate) struct Subscription {
    pub(crate) wanted: Selectors,
    pub(crate) cursor: Option<String>,
}

pub(crate) struct Update {
    /// The first, and then its alternates.
    pub(crate) topics: Vec<String>,
    pub(crate) data: String,
    pub(crate) is_private: bool,
    pub(crate) id: Option<String>,
    pub(crate) kind: Option<String>,
    pub(crate) retry: Option<u64>,
}

/// A query or a body in `application/x-www-form-urlencoded`, still encoded.
#[derive(Clone, Copy)]
struct Form<'a>(&'a [u8]);

impl Subscription {
    pub(crate) fn read(request: &Request) -> Result<Self, String> {
        let query = Form(request.uri().query().unwrap_or_default().as_bytes());
        let wanted = Selectors::new(query.topics()?.iter().map(String::as_str));
        if wanted.expressions() > MAX_EXPRESSIONS {
            return Err(format!(
                "the templates may have {MAX_EXPRESSIONS} expressions in all"
            ));
        }
        // The header wins, since a browser reconnects to the same URL.
        let cursor = match request.headers().get(LAST_EVENT_ID) {
            Some(header) if !header.is_empty() => Some(header_text(header.as_bytes())),
            _ => query.first("lastEventID")?,
        };
        Ok(Self { wanted, cursor })
    }
}

impl Update {
    pub(crate) fn read(body: &[u8]) -> Result<Self, String> {
        let form = Form(body);
        let retry = form.first("retry")?.map(|text| {
            let millis = text.parse().ok().filter(|_| !text.starts_with('+'));
            millis.ok_or("`retry` must be a number of milliseconds")
        });
        let (id, kind) = (form.line("id")?, form.line("type")?);
        if let Some(id) = &id {
            check_id(id)?;
        }
        if kind.as_deref() == Some(GAP) {
            return Err(format!("the type `{GAP}` is the hub's own"));
        }
        Ok(Self {
            topics: form.topics()?,
            data: form.first("data")?.unwrap_or_default(),
            is_private: form.all("private").next().is_some(),
            retry: retry.transpose()?,
            id,
            kind,
        })
    }
}

impl<'a> Form<'a> {
    fn all(self, name: &'static str) -> impl Iterator<Item = Result<String, String>> {
        let values = self.0.split(|&byte| byte == b'&').filter_map(move |pair| {
            let mut sides = pair.splitn(2, |&byte| byte == b'=');
            (*decode(sides.next()?) == *name.as_bytes()).then(|| sides.next().unwrap_or_default())
        });
        values.map(move |value| {
            String::from_utf8(decode(value).into()).map_err(|_| format!("`{name}` is not UTF-8"))
        })
    }

    /// An empty value counts as none.
    fn first(self, name: &'static str) -> Result<Option<String>, String> {
        let value = self.all(name).next().transpose()?;
        Ok(value.filter(|value| !value.is_empty()))
    }

    /// A value for one line of the stream.
    fn line(self, name: &'static str) -> Result<Option<String>, String> {
        let Some(value) = self.first(name)? else {
            return Ok(None);
        };
        check_length(name, &value)?;
        match value.contains(['\r', '\n', '\0']) {
            true => Err(format!("`{name}` may hold no line break or NUL")),
            false => Ok(Some(value)),
        }
    }

    fn topics(self) -> Result<Vec<String>, String> {
        let topics = self.all("topic").take(MAX_SELECTORS + 1);
        let topics = topics.collect::<Result<Vec<_>, _>>()?;
        if topics.is_empty() {
            return Err("`topic` is missing".into());
        } else if topics.iter().any(String::is_empty) {
            return Err("`topic` is empty".into());
        } else if topics.len() > MAX_SELECTORS {
            return Err(format!(
                "`topic` may be given {MAX_SELECTORS} times at most"
            ));
        }
        (topics.iter()).try_for_each(|topic| check_length("topic", topic))?;
        Ok(topics)
    }
}

fn decode(encoded: &[u8]) -> Cow<'_, [u8]> {
    if !encoded.contains(&b'+') {
        return percent_encoding::percent_decode(encoded).into();
    }
    let space = |&byte| if byte == b'+' { b' ' } else { byte };
    let spaced: Vec<u8> = encoded.iter().map(space).collect();
    percent_encoding::percent_decode(&spaced).collect()
}

/// Browsers send UTF-8, and clients that are built on `fetch` send Latin-1.
fn header_text(bytes: &[u8]) -> String {
    let latin1 = |_| bytes.iter().copied().map(char::from).collect();
    String::from_utf8(bytes.into()).unwrap_or_else(latin1)
}

fn check_length(name: &str, value: &str) -> Result<(), String> {
    match value.len() > Event::MAX_NAME_BYTES {
        true => Err(format!(
            "`{name}` is longer than {} bytes",
            Event::MAX_NAME_BYTES
        )),
        false => Ok(()),
    }
}

/// An id comes back as a header, and must then mean this update.
fn check_id(id: &str) -> Result<(), String> {
    let has_control = id.contains(|it: char| it.is_ascii_control() && it != '\t');
    if id == EARLIEST || id.starts_with(POSITION_SIGN) {
        Err(format!(
            "`{EARLIEST}` and ids that start with `{POSITION_SIGN}` are the hub's own"
        ))
    } else if has_control || id.trim_ascii() != id {
        Err("`id` may hold no control character, and no space at either end".into())
    } else {
        Ok(())
    }
}
