//! The `[record]` table of a description, and of a gateway's config.

use ed25519_dalek::SigningKey;
use serde::Deserialize;

use crate::{
    context::Context,
    target::{Described, HookSettings, Secrets},
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// The secret keys, in hex, of two banned clients.
    pub(crate) temporarily_banned_key: Option<String>,
    pub(crate) permanently_banned_key: Option<String>,
    /// How many requests a client may send at once.
    pub(crate) burst: Option<usize>,
    /// How long a burst that is used up takes to be allowed again.
    pub(crate) burst_seconds: Option<f64>,
    /// Makes the server begin an orderly shutdown.
    pub(crate) stop: Option<HookSettings>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Table {
    policy: Policy,
}

#[derive(Default, Deserialize)]
struct Policy {
    rate: Option<Rate>,
}

#[derive(Deserialize)]
struct Rate {
    requests: usize,
    per: Period,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Period {
    Seconds(f64),
    Text(String),
}

impl Period {
    fn seconds(&self) -> Option<f64> {
        match self {
            Self::Seconds(seconds) => Some(*seconds),
            Self::Text(text) => Some(text.parse::<jiff::SignedDuration>().ok()?.as_secs_f64()),
        }
    }
}

impl Context {
    pub(in crate::cases) fn record(&self) -> &Settings {
        self.settings().table()
    }
}

pub(super) fn secret_key(digits: &str) -> Option<SigningKey> {
    let seed = hex::decode(digits).ok()?.try_into().ok()?;
    Some(SigningKey::from_bytes(&seed))
}

impl Described for Settings {
    type Gateway = Table;

    /// A config has only the public half of a banned key.
    fn from_gateway(table: Table, _: &Secrets<'_>) -> Result<Self, String> {
        let rate = table.policy.rate.as_ref();
        Ok(Self {
            burst: rate.map(|rate| rate.requests),
            burst_seconds: rate.and_then(|rate| rate.per.seconds()),
            ..Self::default()
        })
    }

    fn secrets(&self) -> Vec<&Option<String>> {
        let mut secrets = vec![&self.temporarily_banned_key, &self.permanently_banned_key];
        secrets.extend(self.stop.iter().map(|hook| &hook.bearer));
        secrets
    }

    fn check(&self) -> Result<(), &'static str> {
        let mut keys = self
            .temporarily_banned_key
            .iter()
            .chain(&self.permanently_banned_key);
        match keys.all(|key| secret_key(key).is_some()) {
            true => Ok(()),
            false => Err("a banned key in `record` is 64 hex digits"),
        }
    }
}
