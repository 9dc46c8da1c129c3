//! What a server sends.

use isogloss_core::{Json, JsonError};
use serde::{Deserialize, Serialize};
use serde_json::json;

/// A server's message.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "event", content = "payload", rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum ServerMessage {
    /// A document came to exist.
    Created(Change),
    /// A document changed.
    Updated(Change),
    /// A document was removed.
    Deleted(Change),
    /// News about a document, which is not stored.
    Notified(Change),
    /// A command was refused.
    #[serde(rename = "error")]
    Error(Problem),
}

/// The payload of an event.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// The doctype.
    #[serde(rename = "type")]
    pub doctype: String,
    /// The document's id.
    pub id: String,
    /// Its revision, where known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rev: Option<String>,
    /// The document.
    pub doc: Json,
    /// The document before the change, where known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old: Option<Json>,
}

/// The payload of an error.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{status}: {title}")]
#[non_exhaustive]
pub struct Problem {
    /// An HTTP status and its phrase, such as `403 Forbidden`.
    pub status: String,
    /// The phrase in lower case.
    pub code: String,
    /// What went wrong.
    pub title: String,
    /// The command at fault, without any token.
    #[serde(rename = "source")]
    pub command: Option<Json>,
}

impl ServerMessage {
    /// Reads a message.
    pub fn decode(text: &str) -> Result<Self, JsonError> {
        // In two steps, because serde cannot carry raw JSON through a tagged enum.
        #[derive(Deserialize)]
        struct Envelope {
            event: Name,
            payload: Json,
        }

        #[derive(Deserialize)]
        #[serde(rename_all = "UPPERCASE")]
        enum Name {
            Created,
            Updated,
            Deleted,
            Notified,
            #[serde(rename = "error")]
            Error,
        }

        let Envelope { event, payload } = Json::parse(text)?.decode()?;
        match event {
            Name::Created => payload.decode().map(Self::Created),
            Name::Updated => payload.decode().map(Self::Updated),
            Name::Deleted => payload.decode().map(Self::Deleted),
            Name::Notified => payload.decode().map(Self::Notified),
            Name::Error => payload.decode().map(Self::Error),
        }
    }

    /// The message's text.
    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("strings and valid JSON always serialise")
    }
}

impl Problem {
    pub(crate) fn new(status: u16, phrase: &str, title: impl Into<String>) -> Self {
        Self {
            status: format!("{status} {phrase}"),
            code: phrase.to_ascii_lowercase(),
            title: title.into(),
            command: None,
        }
    }

    pub(crate) fn bad_request(title: impl Into<String>) -> Self {
        Self::new(400, "Bad Request", title)
    }

    pub(crate) fn unauthorized() -> Self {
        Self::new(401, "Unauthorized", "The authentication has failed")
            .about(json!({"method": "AUTH", "payload": ""}))
    }

    pub(crate) fn forbidden(doctype: &str) -> Self {
        let title = format!("The application can't subscribe to {doctype}");
        Self::new(403, "Forbidden", title)
    }

    pub(crate) fn missing_type() -> Self {
        let title = "The type parameter is mandatory for SUBSCRIBE";
        Self::new(404, "Page Not Found", title)
    }

    pub(crate) fn unknown_method(method: &str) -> Self {
        let title = format!("The {method} method is not supported");
        Self::new(405, "Method Not Allowed", title)
    }

    pub(crate) fn unavailable(title: impl Into<String>) -> Self {
        Self::new(503, "Service Unavailable", title)
    }

    pub(crate) fn about(mut self, command: impl Serialize) -> Self {
        self.command = Json::encode(&command).ok();
        self
    }

    pub(crate) fn is_bad_request(&self) -> bool {
        self.status.starts_with("400")
    }
}
