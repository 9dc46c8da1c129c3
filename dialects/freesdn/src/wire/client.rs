//! What a client sends.

use isogloss_core::Secret;
use serde_json::{Value, json};

/// A client's message.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum ClientMessage {
    /// Presents a token, if the handshake has not.
    Auth(Secret),
    /// Asks for the events that match these patterns: names, or starts of names followed by `*`.
    Subscribe(Vec<String>),
    /// Undoes subscriptions to exactly these patterns.
    Unsubscribe(Vec<String>),
    /// Narrows the events to these sites, or with none to all again.
    SetFilters(Vec<String>),
    /// Asks for a `pong`.
    Ping,
}

/// Why a message is not a [`ClientMessage`], in the words of the `error` that tells a client so.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// It is not JSON.
    #[error("Invalid JSON")]
    InvalidJson,
    /// It is a binary message.
    #[error("Messages must be text")]
    Binary,
    /// It is JSON, but not an object.
    #[error("Messages must be JSON objects")]
    NotAnObject,
    /// Its `type` is missing or not known.
    #[error("Unknown message type")]
    UnknownType,
    /// It is an `auth` without a token.
    #[error(r#"First message must be {{"type": "auth", "token": "..."}}"#)]
    MissingToken,
    /// This field is not a list.
    #[error("{0} must be a list")]
    NotAList(&'static str),
}

impl ClientMessage {
    /// Reads a message. A missing list counts as empty, and items that are not strings are left out.
    pub fn decode(text: &str) -> Result<Self, DecodeError> {
        let message: Value = serde_json::from_str(text).map_err(|_| DecodeError::InvalidJson)?;
        if !message.is_object() {
            return Err(DecodeError::NotAnObject);
        }
        let list = |field| match &message[field] {
            Value::Null => Ok(Vec::new()),
            Value::Array(items) => {
                let strings = items.iter().filter_map(Value::as_str);
                Ok(strings.map(str::to_owned).collect())
            }
            _ => Err(DecodeError::NotAList(field)),
        };
        match message["type"].as_str().unwrap_or_default() {
            "auth" => match message["token"].as_str() {
                None | Some("") => Err(DecodeError::MissingToken),
                Some(token) => Ok(Self::Auth(token.into())),
            },
            "subscribe" => list("subscriptions").map(Self::Subscribe),
            "unsubscribe" => list("subscriptions").map(Self::Unsubscribe),
            "set_filters" => list("site_ids").map(Self::SetFilters),
            "ping" => Ok(Self::Ping),
            _ => Err(DecodeError::UnknownType),
        }
    }

    /// The message's text.
    pub fn encode(&self) -> String {
        let message = match self {
            Self::Auth(token) => json!({"type": "auth", "token": token.expose()}),
            Self::Subscribe(names) => json!({"type": "subscribe", "subscriptions": names}),
            Self::Unsubscribe(names) => json!({"type": "unsubscribe", "subscriptions": names}),
            Self::SetFilters(ids) => json!({"type": "set_filters", "site_ids": ids}),
            Self::Ping => json!({"type": "ping"}),
        };
        message.to_string()
    }
}
