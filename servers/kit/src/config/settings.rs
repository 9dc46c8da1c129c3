//! The keys of the config file. Each plug-in adds a table of its own.

use std::path::PathBuf;

use isogloss_listener::Network;
use serde::Deserialize;

use super::{Address, Count, Interval, Parsed, Period, SecretSource, Size};
use crate::callback::CallbackSettings;
use crate::cluster::{BrokerUrls, NatsTable};

pub(crate) const DEFAULT_LISTEN: &str = "127.0.0.1:8080";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    #[serde(default = "default_listen")]
    pub(crate) listen: Address,
    pub(super) data_dir: Option<PathBuf>,
    pub(crate) api_key: Option<SecretSource>,
    #[serde(default)]
    pub(crate) previous_api_keys: Vec<SecretSource>,
    #[serde(default)]
    pub(crate) trusted_proxies: Vec<Parsed<Network>>,
    pub(crate) broker: Option<BrokerUrls>,
    pub(crate) nats: Option<NatsTable>,
    pub(crate) tls: Option<TlsFiles>,
    #[serde(default)]
    pub(crate) listeners: Vec<Listen>,
    pub(crate) control: Option<Listen>,
    #[serde(default)]
    pub(crate) limits: Limits,
    #[serde(default)]
    pub(crate) history: History,
    #[serde(default)]
    pub(crate) drain: Drain,
    pub(crate) callback: Option<CallbackSettings>,
}

/// An address with its own TLS settings.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listen {
    pub(crate) listen: Address,
    pub(crate) tls: Option<TlsFiles>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsFiles {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
    #[serde(default)]
    pub(crate) client_certificates: bool,
}

/// What is absent keeps the library's default.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Limits {
    pub(crate) connections: Option<Count>,
    pub(crate) connections_per_address: Option<Count>,
    pub(crate) header_timeout: Option<Period>,
    pub(crate) ping_interval: Option<Period>,
    pub(crate) outbox: Option<Size>,
    pub(crate) outbox_budget: Option<Size>,
    pub(crate) patience: Option<Interval>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct History {
    pub(crate) durable: bool,
    pub(crate) budget: Option<Size>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Drain {
    pub(crate) delay: Interval,
    pub(crate) spread: Interval,
}

impl Settings {
    /// The addresses that clients connect to, each with the key of its TLS table.
    pub(crate) fn client_addresses(&self) -> Vec<(String, Listen)> {
        let first = Listen {
            listen: self.listen,
            tls: self.tls.clone(),
        };
        let further = self.listeners.iter().cloned().enumerate();
        let further = further.map(|(index, listen)| (format!("listeners[{index}].tls"), listen));
        [("tls".into(), first)].into_iter().chain(further).collect()
    }
}

impl Default for Drain {
    fn default() -> Self {
        Self {
            delay: Interval::seconds(0),
            spread: Interval::seconds(5),
        }
    }
}

fn default_listen() -> Address {
    DEFAULT_LISTEN.parse().expect("a valid address")
}
