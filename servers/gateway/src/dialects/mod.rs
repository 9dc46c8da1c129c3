//! The dialects as the gateway serves them, a module for each.
//!
//! A module defines the dialect's config table and implements [`DialectTable`] on it. Beyond its
//! `mod` line here, it needs three lines in `config/settings.rs`.

pub(crate) mod cozy;
pub(crate) mod freesdn;
mod keys;
pub(crate) mod mosaic;
pub(crate) mod record;
pub(crate) mod synapse;

use std::time::Duration;

use anyhow::{Result, bail};
use isogloss_core::{Limits, async_trait};

use crate::config::{Config, Interval};
use crate::server::Setup;

/// Whom a token is for when no user is named.
const DEMO_USER: &str = "demo";

/// A dialect's table in the config file, and all that the gateway does with it.
#[async_trait]
pub(crate) trait DialectTable: Send + Sync {
    /// The table's name, which is the dialect's.
    fn name(&self) -> &'static str;

    /// The path of its socket.
    fn path(&self) -> &str;

    /// Builds the dialect and [mounts](Setup::mount) it. `check-config` calls this too, with a
    /// scratch data directory, so this is where settings are checked.
    async fn mount(&self, setup: &mut Setup<'_>) -> Result<()>;

    /// A client's credential, for `isogloss token`. `host` is the gateway's host and port.
    fn token(&self, config: &Config, host: &str, grant: &Grant) -> Result<String> {
        let _ = (config, host, grant);
        bail!("the {} dialect has no tokens", self.name())
    }

    /// How `isogloss watch` connects to `host` and subscribes to `topic`.
    fn watch(&self, config: &Config, host: &str, grant: &Grant, topic: &str) -> Result<Watch> {
        let _ = (config, host, grant, topic);
        bail!("the {} dialect cannot be watched", self.name())
    }

    /// What `isogloss watch` sends in answer to a message.
    fn watch_reply(&self, message: &[u8]) -> Option<String> {
        let _ = message;
        None
    }

    /// What the first start suggests trying. `host` is the gateway's host and port.
    fn example(&self, host: &str) -> Option<Example> {
        let _ = host;
        None
    }
}

/// Who a minted credential is for. A dialect reads what it can express, and has defaults for the rest.
#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Credential")]
pub(crate) struct Grant {
    /// The user's id, or a Mosaic user's name
    #[arg(long, visible_alias = "sub")]
    pub(crate) user: Option<String>,

    /// The tenant: a Cozy instance, or a FreeSDN organization
    #[arg(long)]
    pub(crate) tenant: Option<String>,

    /// The user's FreeSDN role
    #[arg(long)]
    pub(crate) role: Option<String>,

    /// A rule of a Cozy scope, or a FreeSDN permission; repeat it for more
    #[arg(long, visible_alias = "permission", value_name = "RULE")]
    pub(crate) scope: Vec<String>,

    /// A FreeSDN site that the user is limited to; repeat it for more
    #[arg(long, value_name = "ID")]
    pub(crate) site: Vec<String>,

    /// How long the token is valid, such as 30m or 7d
    #[arg(long, value_name = "TIME", default_value = "1h")]
    ttl: Interval,

    /// The FreeSDN token version
    #[arg(long, value_name = "N")]
    pub(crate) token_version: Option<u64>,
}

/// A client's opening moves.
#[derive(Default)]
pub(crate) struct Watch {
    /// Headers of the handshake. `host` and `sec-websocket-protocol` may be among them.
    pub(crate) headers: Vec<(&'static str, String)>,
    /// Text messages to send at once.
    pub(crate) messages: Vec<String>,
}

/// The arguments of two commands, the first of which shows what the second sends.
#[derive(Debug)]
pub(crate) struct Example {
    /// Such as `["watch", "cozy", "io.cozy.files"]`.
    pub(crate) watch: Vec<String>,
    /// Such as `["publish", "--topic", "io.cozy.files"]`.
    pub(crate) publish: Vec<String>,
}

impl Grant {
    pub(crate) fn ttl(&self) -> Duration {
        self.ttl.0
    }
}

impl Example {
    pub(crate) fn new(watch: &[&str], publish: &[&str]) -> Self {
        let own = |words: &[&str]| words.iter().map(ToString::to_string).collect();
        Self {
            watch: own(watch),
            publish: own(publish),
        }
    }
}

/// The table of the dialect that the user named.
pub(crate) fn find<'a>(config: &'a Config, name: &str) -> Result<&'a dyn DialectTable> {
    let served = config.settings.dialects();
    match served
        .iter()
        .find(|table| table.name().eq_ignore_ascii_case(name))
    {
        Some(table) => Ok(*table),
        None if served.is_empty() => bail!("the config file has no dialect's table"),
        None => {
            let names: Vec<_> = served.iter().map(|table| table.name()).collect();
            bail!(
                "no dialect `{name}` is served; there are: {}",
                names.join(", ")
            )
        }
    }
}

/// Sets one limit, if the config file has a value for it.
fn apply<T>(limits: Limits, set: fn(Limits, T) -> Limits, value: Option<impl Into<T>>) -> Limits {
    match value {
        Some(value) => set(limits, value.into()),
        None => limits,
    }
}
