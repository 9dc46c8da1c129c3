//! What a client sends.

use std::borrow::{Borrow, Cow};
use std::collections::BTreeMap;

use isogloss_core::Secret;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::Problem;

/// A client's message. None is acknowledged.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum ClientMessage {
    /// Presents a token. It must come first, and may come again.
    Auth(Secret),
    /// Asks for events.
    Subscribe(Selector),
    /// Undoes a subscription to the same selector.
    Unsubscribe(Selector),
}

/// A doctype, or one of its documents.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Selector {
    /// The doctype.
    #[serde(rename = "type")]
    pub doctype: String,
    /// The document; `None` for all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
}

#[derive(Serialize)]
struct Command<'a> {
    method: &'a str,
    payload: &'a Selector,
}

/// An object's members, whose values are read only when asked for.
#[derive(Default, Deserialize)]
struct Fields<'a>(#[serde(borrow)] BTreeMap<Text<'a>, &'a RawValue>);

/// A string, which is copied only if it has escapes.
#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl ClientMessage {
    /// Reads a message, or gives the error that a server answers it with.
    pub fn decode(message: &[u8]) -> Result<Self, Problem> {
        let fields: Fields<'_> = serde_json::from_slice(message)
            .map_err(|_| Problem::bad_request("A command must be a JSON object"))?;
        let method = &*fields.text("method")?;
        if method.eq_ignore_ascii_case("AUTH") {
            return Ok(Self::Auth(fields.token()));
        }
        let selector = Selector::read(&fields);
        let command = if method.eq_ignore_ascii_case("SUBSCRIBE") {
            Self::Subscribe
        } else if method.eq_ignore_ascii_case("UNSUBSCRIBE") {
            Self::Unsubscribe
        } else {
            let selector = selector.unwrap_or_else(|_| Selector::new(""));
            return Err(Problem::unknown_method(method).about(selector.source(method)));
        };
        let selector = selector?;
        if selector.doctype.is_empty() {
            return Err(Problem::missing_type().about(selector.source(method)));
        }
        Ok(command(selector))
    }

    /// The message's text.
    pub fn encode(&self) -> String {
        let message = match self {
            Self::Auth(token) => json!({"method": "AUTH", "payload": token.expose()}),
            Self::Subscribe(selector) => json!(selector.source("SUBSCRIBE")),
            Self::Unsubscribe(selector) => json!(selector.source("UNSUBSCRIBE")),
        };
        message.to_string()
    }

    /// Reads the token from a connection's first message, which must be an object of strings.
    pub(crate) fn decode_first(message: &[u8]) -> Result<Secret, Problem> {
        let fields: Fields<'_> =
            serde_json::from_slice(message).map_err(|_| Problem::unknown_method(""))?;
        let method = fields.text("method").unwrap_or_default();
        let is_auth = method.eq_ignore_ascii_case("AUTH");
        let is_text = |value: &&RawValue| value.get().starts_with('"') || value.get() == "null";
        if is_auth && fields.0.values().all(is_text) {
            return Ok(fields.token());
        }
        let names = fields.0.keys().map(|Text(name)| &**name);
        let mut source: BTreeMap<_, _> = names
            .map(|name| (name, fields.text(name).unwrap_or_default()))
            .collect();
        if is_auth {
            // Clients log errors, so a token is never repeated in one.
            source.insert("payload", "".into());
        }
        Err(Problem::unknown_method(&method).about(source))
    }
}

impl Selector {
    /// All documents of a doctype.
    pub fn new(doctype: impl Into<String>) -> Self {
        let doctype = doctype.into();
        Self { doctype, id: None }
    }

    /// Narrows it to one document.
    pub fn with_id(mut self, id: impl Into<String>) -> Self {
        self.id = Some(id.into());
        self
    }

    /// The command that an error names as its source.
    pub(crate) fn source<'a>(&'a self, method: &'a str) -> impl Serialize {
        let payload = self;
        Command { method, payload }
    }

    fn read(command: &Fields<'_>) -> Result<Self, Problem> {
        let payload: Option<Fields<'_>> = (command.get("payload"))
            .map_err(|_| Problem::bad_request("The payload must be an object"))?;
        let payload = payload.unwrap_or_default();
        Ok(Self {
            doctype: payload.text("type")?.into(),
            id: Some(payload.text("id")?.into_owned()).filter(|id| !id.is_empty()),
        })
    }
}

impl<'a> Fields<'a> {
    /// `None` for one that is missing or null.
    fn get<T: Deserialize<'a>>(&self, name: &str) -> serde_json::Result<Option<T>> {
        let value = self.0.get(name);
        value.map_or(Ok(None), |&value| serde_json::from_str(value.get()))
    }

    /// Empty for one that is missing or null.
    fn text(&self, name: &str) -> Result<Cow<'a, str>, Problem> {
        match self.get(name) {
            Ok(text) => Ok(text.map(|Text(text)| text).unwrap_or_default()),
            Err(_) => Err(Problem::bad_request(format!("The {name} must be a string"))),
        }
    }

    fn token(&self) -> Secret {
        self.text("payload").unwrap_or_default().into_owned().into()
    }
}

impl Borrow<str> for Text<'_> {
    fn borrow(&self) -> &str {
        &self.0
    }
}
