//! What a server sends.

use isogloss_core::{Event, Json, JsonError};
use serde::{Deserialize, Serialize};

use super::{DESCRIBED, Detail, INSPECTOR, STATS, Stats, TORRENTS, Torrent, UPDATE};

/// One message from the server.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", content = "payload")]
#[non_exhaustive]
pub enum ServerMessage {
    /// Every torrent that the user may see, the newest first.
    #[serde(rename = "torrents:tick")]
    Torrents(Vec<Torrent>),
    /// Sums over those torrents.
    #[serde(rename = "stats:tick")]
    Stats(Stats),
    /// The torrent that the user's inspector is focused on.
    #[serde(rename = "inspector:tick")]
    Inspector(Box<Detail>),
    /// A newer release exists.
    #[serde(rename = "update:available")]
    Update(UpdateInfo),
}

impl ServerMessage {
    /// Reads a message. `None` is a type that is not known, which clients must ignore.
    pub fn decode(text: &str) -> Result<Option<Self>, JsonError> {
        #[derive(Deserialize)]
        struct Envelope {
            r#type: String,
        }

        let json = Json::parse(text)?;
        let is_known = DESCRIBED.contains(&&*json.decode::<Envelope>()?.r#type);
        is_known.then(|| json.decode()).transpose()
    }

    /// The message's text.
    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("these types always serialise")
    }

    /// The event that, once published, reaches clients as this frame.
    pub fn to_event(&self) -> Event {
        let (event, payload) = match self {
            Self::Torrents(torrents) => (Event::new(TORRENTS), Json::encode(torrents)),
            Self::Stats(stats) => (Event::new(STATS), Json::encode(stats)),
            Self::Inspector(detail) => (
                Event::new(INSPECTOR).with_id(&detail.id),
                Json::encode(detail),
            ),
            Self::Update(update) => (Event::new(UPDATE), Json::encode(update)),
        };
        event.with_data(payload.expect("these types always serialise"))
    }
}

/// News of a release.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct UpdateInfo {
    /// True in a frame.
    pub available: bool,
    /// The release's version.
    pub latest_version: String,
    /// Where to get it.
    pub asset_url: String,
    /// The name of that file.
    pub asset_filename: String,
    /// When it was found.
    pub checked_at: i64,
    /// The running version.
    pub current_version: String,
}
