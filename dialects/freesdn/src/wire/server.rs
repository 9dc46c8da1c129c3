//! What a server sends.

use isogloss_core::{Json, JsonError};
use serde::{Deserialize, Serialize};

/// A server's message. Read one with [`decode`](Self::decode).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum ServerMessage {
    /// The client is authenticated.
    Connected {
        /// Names the connection.
        connection_id: String,
        /// Who the client is.
        user_id: String,
        /// Some of the names that events have.
        available_events: Vec<String>,
    },
    /// An event that matches a subscription.
    Event {
        /// The event.
        event: Box<PlatformEvent>,
    },
    /// Answers every `subscribe`.
    Subscribed {
        /// The request's patterns that are now held.
        subscriptions: Vec<String>,
    },
    /// Patterns that were refused, or that the user may no longer hold.
    SubscriptionDenied {
        /// The patterns.
        patterns: Vec<String>,
        /// `insufficient_permissions` or `subscription_limit`.
        reason: String,
    },
    /// Answers `unsubscribe`.
    Unsubscribed {
        /// The request's patterns.
        subscriptions: Vec<String>,
    },
    /// Answers `set_filters`.
    FiltersSet {
        /// The sites that were kept. With none, there is no filter.
        site_ids: Vec<String>,
    },
    /// Answers `ping`.
    Pong {
        /// The server's time.
        timestamp: String,
    },
    /// The credential is no longer good, and the socket is about to close.
    SessionRevoked {
        /// Words for the user.
        message: String,
    },
    /// A message was refused.
    Error {
        /// Why.
        message: String,
    },
}

/// Something that happened in an organization.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlatformEvent {
    /// Tells it from every other event.
    pub id: String,
    /// Its name, such as `device.updated`.
    pub event_type: String,
    /// An object, without sensitive fields.
    pub payload: Json,
    /// Such as `system` or `device`.
    pub category: String,
    /// `low`, `normal`, `high` or `critical`.
    pub priority: String,
    /// What published it.
    pub source: String,
    /// Shared by related events.
    pub correlation_id: Option<String>,
    /// The event that caused it.
    pub causation_id: Option<String>,
    /// An object, without sensitive fields.
    pub metadata: Json,
    /// The organization.
    pub organization_id: String,
    /// When it happened.
    pub timestamp: String,
    /// Rises with each event that the server process sends to anyone.
    pub sequence: u64,
}

impl ServerMessage {
    /// Reads a message.
    pub fn decode(text: &str) -> Result<Self, JsonError> {
        // Events are read apart, because serde cannot carry raw JSON through a tagged enum.
        #[derive(Deserialize)]
        struct Envelope {
            event: Option<Box<PlatformEvent>>,
        }

        let message = Json::parse(text)?;
        match message.decode::<Envelope>()?.event {
            Some(event) => Ok(Self::Event { event }),
            None => message.decode(),
        }
    }

    /// The message's text.
    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("strings and valid JSON always serialise")
    }
}
