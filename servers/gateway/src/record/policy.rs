//! The `[record.policy]` table: who may do what, and how fast. SIGHUP reloads it.

use std::collections::HashSet;
use std::net::IpAddr;

use isogloss_core::{BoxError, Throttle, http::Client};
use isogloss_kit::{Config, Count, Live, Parsed, Period};
use isogloss_listener::Network;
use isogloss_record::{Filter, PublicKey, Record, RecordPolicy, Rejection};
use serde::Deserialize;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct PolicySettings {
    /// The greatest LIMIT of a query whose filter is open. With 0, none is served.
    open_query_limit: Option<u32>,
    rate: Option<Rate>,
    require_certificate: bool,
    writers: Option<Vec<Parsed<PublicKey>>>,
    bans: Vec<Ban>,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
struct Rate {
    requests: Count,
    per: Period,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
struct Ban {
    key: Option<Parsed<PublicKey>>,
    address: Option<Parsed<Network>>,
    until: Option<Parsed<jiff::Timestamp>>,
}

/// The rules in force.
pub(super) struct Policy(pub(super) Live<Rules>);

pub(super) struct Rules {
    open_query_limit: Option<u32>,
    /// By address, since keys cost nothing to make.
    throttle: Option<Throttle<IpAddr>>,
    requires_certificate: bool,
    writers: Option<HashSet<PublicKey>>,
    bans: Vec<Ban>,
}

impl Rules {
    pub(super) fn new(config: &Config, settings: &PolicySettings) -> Result<Self, BoxError> {
        let is_unclear = |ban: &Ban| ban.key.is_some() == ban.address.is_some();
        if let Some(index) = settings.bans.iter().position(is_unclear) {
            let key = format!("record.policy.bans[{index}]");
            return Err(config.error(&key, "needs either `key` or `address`").into());
        }
        let throttle = |Rate { requests, per }| {
            let requests = requests.0 as u32;
            Throttle::new(requests, per.0 / requests)
        };
        let writers = settings.writers.as_ref();
        Ok(Self {
            open_query_limit: settings.open_query_limit,
            throttle: settings.rate.map(throttle),
            requires_certificate: settings.require_certificate || writers.is_some(),
            writers: writers.map(|keys| keys.iter().map(|key| key.0).collect()),
            bans: settings.bans.clone(),
        })
    }

    fn check_bans(&self, key: Option<PublicKey>, address: Option<IpAddr>) -> Result<(), Rejection> {
        let mut verdict = Ok(());
        for ban in &self.bans {
            let is_key = ban.key.is_some_and(|banned| Some(banned.0) == key);
            let is_address =
                (ban.address.zip(address)).is_some_and(|(block, ip)| block.0.contains(ip));
            match ban.until {
                _ if !is_key && !is_address => {}
                None => return Err(Rejection::PermanentBan),
                Some(until) if until.0 > jiff::Timestamp::now() => {
                    verdict = Err(Rejection::TemporaryBan)
                }
                Some(_) => {}
            }
        }
        verdict
    }
}

impl RecordPolicy for Policy {
    fn standing(&self, client: &Client) -> Result<(), Rejection> {
        self.0
            .get()
            .check_bans(key_of(client), Some(client.address()))
    }

    fn admit(&self, client: &Client) -> Result<(), Rejection> {
        match &self.0.get().throttle {
            Some(throttle) => throttle
                .take(client.network())
                .map_err(|_| Rejection::TooFast),
            None => Ok(()),
        }
    }

    fn query(&self, _: &Client, filter: &Filter, limit: u32) -> Result<(), Rejection> {
        match self.0.get().open_query_limit {
            Some(most) if filter.is_open() && !(1..=most).contains(&limit) => {
                Err(Rejection::TooOpen)
            }
            _ => Ok(()),
        }
    }

    fn submission(&self, client: &Client, record: &Record) -> Result<(), Rejection> {
        let rules = self.0.get();
        rules.check_bans(Some(record.signing_key()), None)?;
        match (key_of(client), &rules.writers) {
            (None, _) if rules.requires_certificate => Err(Rejection::NeedsAuthentication),
            (Some(key), Some(writers)) if !writers.contains(&key) => {
                Err(Rejection::NeedsAuthorization)
            }
            _ => Ok(()),
        }
    }
}

fn key_of(client: &Client) -> Option<PublicKey> {
    client.public_key().map(PublicKey::from_bytes)
}
