//! What clients send.

use std::collections::HashMap;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, value::RawValue};

use super::{Criterion, ErrorKind, Kind, ServerMessage, Strategy};
use crate::CommandError;

/// A command, with the number that its replies will carry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientMessage {
    /// What is asked.
    #[serde(flatten)]
    pub command: Command,
    /// Chosen by the client. It also names a filter.
    pub serial: u64,
}

/// What a client can ask.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "SCREAMING_SNAKE_CASE", deny_unknown_fields)]
#[non_exhaustive]
pub enum Command {
    /// Fetches complete resources.
    GetResources {
        /// The resources.
        ids: Vec<String>,
    },
    /// Fetches complete resources, and then their changes.
    Subscribe {
        /// The resources.
        ids: Vec<String>,
    },
    /// Ends subscriptions.
    Unsubscribe {
        /// The resources.
        ids: Vec<String>,
    },
    /// Changes a resource's settings or `user_data`.
    UpdateResource {
        /// The resource's id, and the changes.
        resource: ResourceUpdate,
    },
    /// Removes a torrent, a peer or a tracker.
    RemoveResource {
        /// The resource.
        id: String,
        /// Whether a torrent's data is deleted too.
        artifacts: Option<bool>,
    },
    /// Follows which resources match, replacing any filter of the same serial.
    FilterSubscribe {
        /// The kind of resource.
        #[serde(default)]
        kind: Kind,
        /// Tests that must all hold.
        #[serde(default)]
        criteria: Vec<Criterion>,
    },
    /// Ends a filter.
    FilterUnsubscribe {
        /// The serial that it was made with.
        filter_serial: u64,
    },
    /// Asks for leave to upload a `.torrent` file.
    UploadTorrent {
        /// The file's length.
        size: u64,
        /// Where to download to.
        path: Option<String>,
        /// Whether to start it, or add it paused.
        #[serde(default = "yes")]
        start: bool,
        /// Whether its data is there already.
        #[serde(default)]
        import: bool,
    },
    /// Adds a torrent by its magnet link.
    UploadMagnet {
        /// The link.
        uri: String,
        /// Where to download to.
        path: Option<String>,
        /// Whether to start it, or add it paused.
        #[serde(default = "yes")]
        start: bool,
    },
    /// Asks for leave to upload a tarball.
    UploadFiles {
        /// The tarball's length.
        size: u64,
        /// Where to unpack it.
        path: String,
    },
    /// Pauses a torrent.
    PauseTorrent {
        /// The torrent.
        id: String,
    },
    /// Resumes a torrent.
    ResumeTorrent {
        /// The torrent.
        id: String,
    },
    /// Connects a torrent to a peer.
    AddPeer {
        /// The torrent.
        id: String,
        /// The peer's `address:port`.
        ip: String,
    },
    /// Gives a torrent another tracker.
    AddTracker {
        /// The torrent.
        id: String,
        /// The tracker's URL.
        uri: String,
    },
    /// Announces to a tracker now.
    UpdateTracker {
        /// The tracker.
        id: String,
    },
    /// Checks torrents' data against their hashes.
    ValidateResources {
        /// The torrents.
        ids: Vec<String>,
    },
    /// Empties the server's DNS cache.
    PurgeDns {},
}

/// The fields of a resource that a client may change. `None` leaves one as it is.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ResourceUpdate {
    /// The resource.
    pub id: String,
    /// Its kind. A client need not give it; a [`Backend`](crate::Backend) is always given it.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<Kind>,
    /// Where to move a torrent's data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// A torrent's or a file's priority, from 0 to 5. A file with 0 is skipped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u8>,
    /// The order in which a torrent's pieces are fetched.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Strategy>,
    /// A torrent's or the server's upload limit. `Some(None)` clears it.
    #[serde(default, deserialize_with = "given")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throttle_up: Option<Option<i64>>,
    /// The same for downloading.
    #[serde(default, deserialize_with = "given")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throttle_down: Option<Option<i64>>,
    /// A merge patch (RFC 7396) for `user_data`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_data: Option<Value>,
}

/// Why text is not a [`ClientMessage`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
pub struct DecodeError {
    error: CommandError,
    serial: Option<u64>,
    is_json: bool,
}

const TYPES: [&str; 17] = [
    "GET_RESOURCES",
    "SUBSCRIBE",
    "UNSUBSCRIBE",
    "UPDATE_RESOURCE",
    "REMOVE_RESOURCE",
    "FILTER_SUBSCRIBE",
    "FILTER_UNSUBSCRIBE",
    "UPLOAD_TORRENT",
    "UPLOAD_MAGNET",
    "UPLOAD_FILES",
    "PAUSE_TORRENT",
    "RESUME_TORRENT",
    "ADD_PEER",
    "ADD_TRACKER",
    "UPDATE_TRACKER",
    "VALIDATE_RESOURCES",
    "PURGE_DNS",
];

impl ClientMessage {
    /// A message.
    pub fn new(serial: u64, command: Command) -> Self {
        Self { command, serial }
    }

    /// Reads a frame's text.
    pub fn decode(text: &str) -> Result<Self, DecodeError> {
        // Left to itself, serde takes a number in `type` for the variant at that place.
        #[derive(Deserialize)]
        struct Typed {
            #[serde(rename = "type")]
            _name: String,
        }

        let message = serde_json::from_str::<Typed>(text).and_then(|_| serde_json::from_str(text));
        message.map_err(|cause| DecodeError::diagnose(text, &cause))
    }

    /// The message's text.
    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("strings, numbers and JSON values always serialise")
    }
}

impl DecodeError {
    /// The error message that the sender is owed.
    pub fn reply(&self) -> ServerMessage {
        self.error.clone().into_message(self.serial)
    }

    /// Whether the text was JSON at least. If it was not, a server ends the connection.
    pub fn is_json(&self) -> bool {
        self.is_json
    }

    fn diagnose(text: &str, cause: &serde_json::Error) -> Self {
        let syntax_error = serde_json::from_str::<IgnoredAny>(text).err();
        let members: HashMap<String, &RawValue> = serde_json::from_str(text).unwrap_or_default();
        let member = |name| members.get(name).map_or("", |raw| raw.get());
        let (kind, reason) = match (
            &syntax_error,
            serde_json::from_str::<String>(member("type")),
        ) {
            (Some(error), _) => (
                ErrorKind::InvalidSchema,
                format!("JSON decode error: {error}"),
            ),
            (None, Ok(name)) if !TYPES.contains(&name.as_str()) => (
                ErrorKind::InvalidMessage,
                format!("Unknown message type {name}"),
            ),
            (None, _) => (
                ErrorKind::InvalidSchema,
                format!("Invalid message format: {cause}"),
            ),
        };
        Self {
            error: CommandError::new(kind, reason),
            serial: member("serial").parse().ok(),
            is_json: syntax_error.is_none(),
        }
    }
}

fn yes() -> bool {
    true
}

fn given<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Option<i64>>, D::Error> {
    Option::deserialize(input).map(Some)
}
