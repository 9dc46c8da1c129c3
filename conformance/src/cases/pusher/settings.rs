//! The `[pusher]` table of a description, and of a gateway's config.

use serde::Deserialize;

use crate::{
    context::Context,
    target::{Described, Secrets, Source},
};

/// What Pusher's own service takes, by the smaller reading of "10 KB".
const DESCRIBED_EVENT_BYTES: usize = 10_000;
const GATEWAY_EVENT_BYTES: usize = 100 << 10;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Settings {
    pub(super) app_id: Option<Id>,
    pub(super) key: Option<String>,
    pub(super) secret: Option<String>,
    /// Absent, neither their relay nor their refusal is expected.
    pub(super) client_events: Option<bool>,
    pub(super) cache_channels: bool,
    pub(super) sign_in: bool,
    pub(super) subscription_count: bool,
    pub(super) max_event_bytes: Option<usize>,
    pub(super) other_app: Option<OtherApp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct OtherApp {
    pub(super) app_id: Id,
    pub(super) key: String,
    pub(super) secret: Option<String>,
}

#[derive(Deserialize)]
#[serde(from = "NumberOrText")]
pub(super) struct Id(pub(super) String);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string or a whole number")]
enum NumberOrText {
    Number(usize),
    Text(String),
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Table {
    apps: Vec<AppTable>,
    event_size: Option<NumberOrText>,
}

#[derive(Deserialize)]
struct AppTable {
    id: Id,
    key: String,
    secret: Source,
    #[serde(default)]
    client_events: bool,
    #[serde(default)]
    subscription_count: bool,
}

impl Context {
    pub(in crate::cases::pusher) fn pusher(&self) -> &Settings {
        self.settings().table()
    }
}

impl Settings {
    pub(super) fn allowed_event_bytes(&self) -> usize {
        self.max_event_bytes.unwrap_or(DESCRIBED_EVENT_BYTES)
    }
}

impl Described for Settings {
    type Gateway = Table;

    fn from_gateway(table: Table, secrets: &Secrets<'_>) -> Result<Self, String> {
        let mut apps = table.apps.into_iter();
        let Some(app) = apps.next() else {
            return Ok(Self::default());
        };
        let other_app = match apps.next() {
            Some(other) => Some(OtherApp {
                secret: Some(secrets.read("pusher.apps[1].secret", &other.secret)?),
                app_id: other.id,
                key: other.key,
            }),
            None => None,
        };
        Ok(Self {
            secret: Some(secrets.read("pusher.apps[0].secret", &app.secret)?),
            app_id: Some(app.id),
            key: Some(app.key),
            client_events: Some(app.client_events),
            cache_channels: true,
            sign_in: true,
            subscription_count: app.subscription_count,
            max_event_bytes: (table.event_size).map_or(Some(GATEWAY_EVENT_BYTES), bytes),
            other_app,
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        let other = self.other_app.iter().map(|app| &app.secret);
        other.chain([&self.secret]).collect()
    }

    fn check(&self) -> Result<(), &'static str> {
        if self.secret.is_some() && self.key.is_none() {
            return Err("`pusher.secret` needs `pusher.key`");
        }
        Ok(())
    }
}

impl From<NumberOrText> for Id {
    fn from(id: NumberOrText) -> Self {
        Self(match id {
            NumberOrText::Number(number) => number.to_string(),
            NumberOrText::Text(text) => text,
        })
    }
}

/// A size as a gateway's config has it, such as `"100KiB"`.
fn bytes(size: NumberOrText) -> Option<usize> {
    let Id(size) = size.into();
    let (number, unit) = size.split_at(size.find(char::is_alphabetic).unwrap_or(size.len()));
    let factor = match &*unit.trim().to_ascii_lowercase() {
        "" | "b" => 1,
        "kb" => 1000,
        "kib" => 1 << 10,
        "mb" => 1_000_000,
        "mib" => 1 << 20,
        "gb" => 1_000_000_000,
        "gib" => 1 << 30,
        _ => return None,
    };
    Some((number.trim().parse::<f64>().ok()? * f64::from(factor)) as usize)
}
