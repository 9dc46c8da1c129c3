//! What clients send.

use isogloss_core::Json;
use serde::Deserialize;
use serde::de::DeserializeOwned;

#[derive(Deserialize)]
pub(crate) struct Frame {
    pub(crate) event: String,
    pub(crate) channel: Option<String>,
    pub(crate) data: Option<Json>,
}

/// The `data` of `pusher:subscribe` and `pusher:unsubscribe`.
#[derive(Deserialize)]
pub(crate) struct Subscription {
    pub(crate) channel: String,
    pub(crate) auth: Option<String>,
    pub(crate) channel_data: Option<String>,
}

#[derive(Deserialize)]
pub(crate) struct SignIn {
    pub(crate) auth: String,
    pub(crate) user_data: String,
}

#[derive(Clone)]
pub(crate) struct User {
    pub(crate) id: String,
    pub(crate) info: Option<Json>,
}

/// A `channel_data`, or a `user_data`.
#[derive(Deserialize)]
struct Identity {
    user_id: Option<Json>,
    id: Option<Json>,
    user_info: Option<Json>,
}

impl Frame {
    /// Some SDKs send `data` as a string of JSON.
    pub(crate) fn arguments<T: DeserializeOwned>(&self) -> Result<T, String> {
        let data = self.data.as_ref().ok_or("`data` is missing")?;
        serde_json::from_str(&text(data)).map_err(|error| format!("`data` is malformed: {error}"))
    }
}

impl User {
    /// Reads a `channel_data`, whose id may be a number.
    pub(crate) fn member(text: &str) -> Option<Self> {
        let identity: Identity = serde_json::from_str(text).ok()?;
        let id = identity.user_id?;
        let is_number = id
            .as_str()
            .starts_with(|c: char| c == '-' || c.is_ascii_digit());
        let id = is_number.then(|| id.as_str().into()).or(id.decode().ok())?;
        Self::new(id, identity.user_info)
    }

    pub(crate) fn signed_in(text: &str) -> Option<Self> {
        let identity: Identity = serde_json::from_str(text).ok()?;
        Self::new(identity.id?.decode().ok()?, identity.user_info)
    }

    fn new(id: String, info: Option<Json>) -> Option<Self> {
        (!id.is_empty()).then_some(Self { id, info })
    }
}

/// A JSON string's own text, or else the JSON text.
pub(crate) fn text(data: &Json) -> String {
    data.decode().unwrap_or_else(|_| data.as_str().into())
}
