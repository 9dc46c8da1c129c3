//! What a client sends.

use isogloss_core::Secret;
use serde::Serialize;
use serde_json::{Map, Value, json};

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

impl ClientMessage {
    /// Reads a message, or gives the error that a server answers it with.
    pub fn decode(message: &[u8]) -> Result<Self, Problem> {
        let fields = object(message)
            .ok_or_else(|| Problem::bad_request("A command must be a JSON object"))?;
        let method = text(fields.get("method"), "method")?.unwrap_or_default();
        let payload = fields.get("payload").unwrap_or(&Value::Null);
        let command = match method.to_ascii_uppercase().as_str() {
            "AUTH" => return Ok(Self::Auth(payload.as_str().unwrap_or_default().into())),
            "SUBSCRIBE" => Self::Subscribe,
            "UNSUBSCRIBE" => Self::Unsubscribe,
            _ => {
                let selector = Selector::read(payload).unwrap_or_else(|_| Selector::new(""));
                return Err(Problem::unknown_method(method).about(selector.source(method)));
            }
        };
        let selector = Selector::read(payload)?;
        if selector.doctype.is_empty() {
            return Err(Problem::missing_type().about(selector.source(method)));
        }
        Ok(command(selector))
    }

    /// The message's text.
    pub fn encode(&self) -> String {
        let message = match self {
            Self::Auth(token) => json!({"method": "AUTH", "payload": token.expose()}),
            Self::Subscribe(selector) => selector.source("SUBSCRIBE"),
            Self::Unsubscribe(selector) => selector.source("UNSUBSCRIBE"),
        };
        message.to_string()
    }

    /// Reads the token from a connection's first message, which must be an object of strings.
    pub(crate) fn decode_first(message: &[u8]) -> Result<Secret, Problem> {
        let mut fields = object(message).ok_or_else(|| Problem::unknown_method(""))?;
        let mut is_well_formed = true;
        for value in fields.values_mut().filter(|value| !value.is_string()) {
            is_well_formed &= value.is_null();
            *value = "".into();
        }
        let field = |name| fields.get(name).and_then(Value::as_str).unwrap_or_default();
        let is_auth = field("method").eq_ignore_ascii_case("AUTH");
        if is_auth && is_well_formed {
            return Ok(field("payload").into());
        }
        let problem = Problem::unknown_method(field("method"));
        if is_auth {
            // Clients log errors, so a token is never repeated in one.
            fields.insert("payload".into(), "".into());
        }
        Err(problem.about(fields.into()))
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
    pub(crate) fn source(&self, method: &str) -> Value {
        json!({"method": method, "payload": self})
    }

    fn read(payload: &Value) -> Result<Self, Problem> {
        if !payload.is_object() && !payload.is_null() {
            return Err(Problem::bad_request("The payload must be an object"));
        }
        let doctype = text(payload.get("type"), "type")?.unwrap_or_default();
        let id = text(payload.get("id"), "id")?.filter(|id| !id.is_empty());
        Ok(Self {
            doctype: doctype.to_owned(),
            id: id.map(str::to_owned),
        })
    }
}

fn object(message: &[u8]) -> Option<Map<String, Value>> {
    serde_json::from_slice(message).ok()
}

fn text<'a>(value: Option<&'a Value>, name: &str) -> Result<Option<&'a str>, Problem> {
    match value {
        None | Some(Value::Null) => Ok(None),
        Some(Value::String(text)) => Ok(Some(text)),
        Some(_) => Err(Problem::bad_request(format!("The {name} must be a string"))),
    }
}
