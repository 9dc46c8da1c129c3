//! What servers send.

use std::fmt;
use std::time::SystemTime;

use isogloss_core::{Json, JsonError, Secret};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Kind, Resource, date, secret};

/// A message from the server.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "SCREAMING_SNAKE_CASE")]
#[non_exhaustive]
pub enum ServerMessage {
    /// The first message of a connection.
    RpcVersion {
        /// Changes when clients would break.
        major: u16,
        /// Changes when they would not.
        minor: u16,
    },
    /// Resources, or changes to them.
    UpdateResources {
        /// Set in the reply to `GET_RESOURCES` and `UPDATE_RESOURCE`.
        serial: Option<u64>,
        /// One id may have several entries.
        resources: Vec<Entry>,
    },
    /// Resources that have come to match a filter, or that a command has added.
    ResourcesExtant {
        /// The filter or the command.
        serial: u64,
        /// The resources.
        ids: Vec<String>,
    },
    /// Resources that have ceased to match a filter, or that a command has removed.
    ResourcesRemoved {
        /// The filter or the command.
        serial: u64,
        /// The resources.
        ids: Vec<String>,
    },
    /// Leave to `POST` one upload.
    TransferOffer {
        /// The command.
        serial: u64,
        /// When the upload must have begun.
        #[serde(with = "date")]
        expires: SystemTime,
        /// The upload's bearer token.
        #[serde(with = "secret")]
        token: Secret,
        /// The upload's length.
        size: u64,
    },
    /// The id that a resource will have, if it comes to exist.
    ResourcePending {
        /// The command.
        serial: u64,
        /// The id.
        id: String,
    },
    /// Any of the eight errors.
    #[serde(untagged)]
    Error(ErrorMessage),
}

impl ServerMessage {
    /// Reads a frame's text.
    pub fn decode(text: &str) -> Result<Self, JsonError> {
        Json::parse(text)?.decode()
    }

    /// The message's text. This fails for a date that RFC 3339 cannot express.
    pub fn encode(&self) -> Result<String, JsonError> {
        Ok(Json::encode(self)?.as_str().into())
    }
}

/// One element of [`ServerMessage::UpdateResources`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Entry {
    /// A resource with all its fields.
    Complete(Box<Resource>),
    /// One group of a resource's fields.
    Partial(Partial),
}

/// New values for some of a resource's fields.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Partial {
    /// The resource.
    pub id: String,
    /// Its kind.
    #[serde(rename = "type")]
    pub kind: Kind,
    /// The values, by field.
    #[serde(flatten)]
    pub fields: Map<String, Value>,
}

impl fmt::Debug for Partial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = self.fields.clone();
        if let Some(token) = fields.get_mut("download_token") {
            *token = "..".into();
        }
        f.debug_struct("Partial")
            .field("id", &self.id)
            .field("kind", &self.kind)
            .field("fields", &fields)
            .finish()
    }
}

/// The server's word that something failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ErrorMessage {
    /// Which error it is.
    #[serde(rename = "type")]
    pub kind: ErrorKind,
    /// The offending message's serial, if that could be read.
    pub serial: Option<u64>,
    /// Words for a person.
    pub reason: String,
}

/// The protocol's errors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[non_exhaustive]
pub enum ErrorKind {
    /// No resource has that id.
    UnknownResource,
    /// The resource is of the wrong kind for the command.
    InvalidResource,
    /// The message's `type` is not known. `sycli` cannot parse this error, nor cause it.
    InvalidMessage,
    /// The message has the wrong shape.
    InvalidSchema,
    /// The message makes no sense.
    InvalidRequest,
    /// An upload failed.
    TransferFailed,
    /// The server does not allow the command.
    PermissionDenied,
    /// The server failed. `sycli` cannot parse this error, and reports that instead of the reason.
    ServerError,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::wire::Server;

    #[test]
    fn tokens_are_sent_and_never_shown() {
        let mut server = Server::new("0.1-a");
        server.download_token = "hunter2".into();
        let change = json!({"id": "0.1-a", "type": "server", "download_token": "hunter2"});
        let update =
            |entry: Value| json!({"type": "UPDATE_RESOURCES", "serial": 1, "resources": [entry]});
        let offer = json!({
            "type": "TRANSFER_OFFER",
            "serial": 1,
            "expires": "2030-01-01T00:00:00Z",
            "token": "hunter2",
            "size": 0,
        });
        for sent in [update(json!(Resource::from(server))), update(change), offer] {
            let message = ServerMessage::decode(&sent.to_string()).unwrap();
            assert_eq!(json!(message), sent);
            assert!(!format!("{message:?}").contains("hunter2"), "{message:?}");
        }
    }
}
