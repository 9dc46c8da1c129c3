//! The channel's messages.

use std::time::Duration;

use isogloss_core::{Json, JsonError};
use serde::{Deserialize, Serialize};

use super::CommandError;
use crate::stamp::Time;

/// The agent's WebSocket library hangs up on a longer message.
pub(super) const MAX_FRAME_BYTES: usize = 1 << 20;

/// Something for an agent to do.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Command {
    kind: String,
    payload: Option<Json>,
    correlation_id: Option<String>,
    priority: u8,
    pub(super) timeout: Duration,
}

/// What an agent sends once it is authenticated.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Its `type`: `heartbeat`, `action_result`, `error`, `scan_progress` or any other.
    #[serde(rename = "type", default = "heartbeat")]
    pub kind: String,
    /// Its content.
    pub payload: Option<Json>,
    /// When it was sent, as the agent wrote it.
    pub timestamp: Option<Json>,
    /// The command that it is about.
    pub command_id: Option<String>,
}

/// The payload of an `action_result`, or the text of an `error`.
pub(super) type Outcome = Result<Json, String>;

/// An agent's first message.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Hello {
    pub(super) agent_key: String,
    pub(super) site_id: String,
    #[serde(rename = "type")]
    kind: Option<serde::de::IgnoredAny>,
}

impl Hello {
    /// No report is without a `type`, and long ones are not parsed to find that out.
    pub(super) fn is(message: &[u8]) -> bool {
        message.len() <= 1024
            && serde_json::from_slice::<Self>(message).is_ok_and(|hello| hello.kind.is_none())
    }
}

impl Command {
    /// The longest time-out: a day.
    pub const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

    /// A command of this `type`, such as `scan_network`, with priority 5 and 30 s to be answered.
    pub fn new(kind: impl Into<String>) -> Self {
        Self {
            kind: kind.into(),
            payload: None,
            correlation_id: None,
            priority: 5,
            timeout: Duration::from_secs(30),
        }
    }

    /// Sets its arguments, an object.
    pub fn with_payload(mut self, payload: Json) -> Self {
        self.payload = Some(payload);
        self
    }

    /// Sets an id of the application's own, which the agent is shown.
    pub fn with_correlation_id(mut self, id: impl Into<String>) -> Self {
        self.correlation_id = Some(id.into());
        self
    }

    /// Sets its priority; lower is more urgent.
    pub fn with_priority(mut self, priority: u8) -> Self {
        self.priority = priority;
        self
    }

    /// Sets how long its answer is waited for, up to [`MAX_TIMEOUT`](Self::MAX_TIMEOUT).
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(Self::MAX_TIMEOUT);
        self
    }

    pub(super) fn encode(&self, id: &str) -> Result<String, CommandError> {
        let text = |text: Option<&str>| serde_json::Value::from(text);
        let frame = format!(
            r#"{{"id":{},"type":{},"payload":{},"correlation_id":{},"priority":{},"timeout_seconds":{:?},"created_at":"{}"}}"#,
            text(Some(id)),
            text(Some(&self.kind)),
            self.payload.as_ref().map_or("{}", Json::as_str),
            text(self.correlation_id.as_deref()),
            self.priority,
            self.timeout.as_secs_f64(),
            Time::now(),
        );
        match frame.len() {
            ..=MAX_FRAME_BYTES => Ok(frame),
            bytes => Err(CommandError::TooLarge(bytes)),
        }
    }
}

impl Report {
    /// Reads a report. One without a `type` is a heartbeat.
    pub fn decode(text: &str) -> Result<Self, JsonError> {
        let message = Json::parse(text)?;
        // Serde would also take an array for a struct.
        message.members()?;
        message.decode()
    }

    /// The report's text.
    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("strings and valid JSON always serialise")
    }

    pub(super) fn is_heartbeat(&self) -> bool {
        self.kind == heartbeat()
    }

    /// How the command ended, if this report ends one: progress does not.
    pub(super) fn outcome(&self) -> Option<Outcome> {
        let payload = || (self.payload.clone()).or_else(|| Json::parse("{}").ok());
        match self.kind.as_str() {
            "action_result" => payload().map(Ok),
            "error" => {
                let fields: serde_json::Value = payload()?.decode().unwrap_or_default();
                let message = fields["message"].as_str().or(fields["error"].as_str());
                Some(Err(message.unwrap_or("it gave no reason").to_owned()))
            }
            _ => None,
        }
    }
}

fn heartbeat() -> String {
    "heartbeat".into()
}
