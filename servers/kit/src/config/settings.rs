//! The keys of the config file. Each plug-in adds a table of its own.

use std::net::SocketAddr;
use std::path::PathBuf;

use isogloss_listener::Network;
use serde::Deserialize;

use super::{Address, Count, Interval, Parsed, Period, SecretSource, Size};
use crate::callback::CallbackSettings;
use crate::cluster::{BrokerUrls, NatsTable};
use crate::webhook::WebhookSettings;
use crate::{Config, Error};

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
    #[serde(default)]
    pub(crate) proxy_protocol: bool,
    #[serde(default)]
    pub(crate) compression: bool,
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
    pub(crate) webhook: Option<WebhookSettings>,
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
    pub(crate) write_delay: Option<Interval>,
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

impl Config {
    /// Finds, with no port opened, two addresses that cannot both be listened on.
    pub(crate) fn check_addresses(&self) -> Result<(), Error> {
        let Settings {
            listen,
            listeners,
            control,
            ..
        } = &self.settings;
        let further = listeners.iter().enumerate();
        let further = further.map(|(index, it)| (format!("listeners[{index}].listen"), it.listen));
        let control = control
            .iter()
            .map(|it| ("control.listen".into(), it.listen));
        let all = Vec::from_iter(
            [("listen".into(), *listen)]
                .into_iter()
                .chain(further)
                .chain(control),
        );
        for (index, (key, Address(ours))) in all.iter().enumerate() {
            let overlaps = |theirs: &SocketAddr| {
                let covers = ours.ip().is_unspecified() || theirs.ip().is_unspecified();
                let shares_an_ip =
                    ours.ip() == theirs.ip() || (covers && ours.is_ipv4() == theirs.is_ipv4());
                shares_an_ip && ours.port() == theirs.port() && ours.port() != 0
            };
            if let Some((other, _)) = all[..index].iter().find(|(_, theirs)| overlaps(&theirs.0)) {
                return Err(self.error(
                    key,
                    format!("cannot listen on {ours}: `{other}` has that port already"),
                ));
            }
        }
        Ok(())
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
