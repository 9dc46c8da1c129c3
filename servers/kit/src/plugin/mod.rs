//! What a dialect implements to join a program.

mod grant;
mod jwks;
mod keys;
mod manifest;
mod tokens;

use std::any::Any;
use std::fmt;

use isogloss_core::{BoxError, async_trait};

pub use grant::Grant;
pub(crate) use grant::{GrantArgs, GrantFlag};
pub use keys::Keys;
pub use manifest::Manifest;
pub use tokens::Tokens;

use crate::{Config, Setup};

/// A dialect's table in the config file, and all that a [`Program`](crate::Program) does with it.
///
/// Derive `Deserialize` for it, with `deny_unknown_fields`, so that a misspelt key is an error.
#[async_trait]
pub trait Plugin: Any + Send + Sync {
    /// The table's name, and what else the program must know before anything is served.
    fn manifest(&self) -> Manifest;

    /// Builds the dialect and [mounts](Setup::mount) it. `check-config` calls this too, with a
    /// scratch data directory, so this is where settings are checked.
    async fn mount(&self, setup: &mut Setup<'_>) -> Result<(), BoxError>;

    /// A client's credential, for the command `token`. By default it is one of [`Tokens`], if the
    /// manifest has [keys](Manifest::keys).
    fn token(&self, config: &Config, grant: &Grant) -> Result<String, BoxError> {
        let Manifest { name, keys, .. } = self.manifest();
        if keys.is_none() {
            return Err(format!("the {name} dialect has no tokens").into());
        }
        Ok(Tokens::new(config.keyring(name)?).issue(grant)?)
    }

    /// How the command `watch` connects, and subscribes to `topic`, which may be empty.
    fn watch(&self, config: &Config, grant: &Grant, topic: &str) -> Result<Watch, BoxError> {
        let _ = (config, grant, topic);
        Err(format!("the {} dialect cannot be watched", self.manifest().name).into())
    }

    /// What the first start suggests trying. `host` is the gateway's host and port.
    fn example(&self, host: &str) -> Option<Example> {
        let _ = host;
        None
    }

    /// Runs one of the manifest's [commands](Manifest::command), whether or not the config file
    /// has this table.
    async fn run(
        &self,
        config: &Config,
        command: &str,
        args: &clap::ArgMatches,
    ) -> Result<(), BoxError> {
        let _ = (config, args);
        Err(format!("the plug-in does not implement its command `{command}`").into())
    }

    /// For the command `migrate`: copies into the cluster what a single node keeps in files of
    /// its own. Tables of the hub's storage are copied without this.
    #[cfg(feature = "nats")]
    async fn migrate(&self, config: &Config, nats: &isogloss_nats::Nats) -> Result<(), BoxError> {
        let _ = (config, nats);
        Ok(())
    }
}

/// A client's opening moves.
#[must_use]
pub struct Watch {
    pub(crate) path: String,
    pub(crate) headers: Vec<(&'static str, String)>,
    pub(crate) messages: Vec<String>,
    pub(crate) reply: Box<Reply>,
    pub(crate) is_event_stream: bool,
}

type Reply = dyn Fn(&[u8]) -> Option<String> + Send + Sync;

/// The arguments of two commands, the first of which shows what the second sends.
#[derive(Debug)]
pub struct Example {
    pub(crate) watch: Vec<String>,
    pub(crate) publish: Vec<String>,
}

impl Watch {
    /// Opens a WebSocket at `path`.
    pub fn new(path: impl Into<String>) -> Self {
        Self {
            path: path.into(),
            headers: Vec::new(),
            messages: Vec::new(),
            reply: Box::new(|_| None),
            is_event_stream: false,
        }
    }

    /// Opens an event stream at `path`. Nothing can be sent on it.
    pub fn event_stream(path: impl Into<String>) -> Self {
        Self {
            is_event_stream: true,
            ..Self::new(path)
        }
    }

    /// Adds a header to the handshake. It may be `host` or `sec-websocket-protocol`.
    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// Adds a text message to send at once.
    pub fn send(mut self, message: impl Into<String>) -> Self {
        self.messages.push(message.into());
        self
    }

    /// Has `reply` say what to send in answer to each message that arrives.
    pub fn reply(
        mut self,
        reply: impl Fn(&[u8]) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.reply = Box::new(reply);
        self
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Any part may hold a credential.
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}

impl Example {
    /// Takes words such as `["watch", "chat", "news"]` and `["publish", "--topic", "news"]`.
    pub fn new(watch: &[&str], publish: &[&str]) -> Self {
        let own = |words: &[&str]| words.iter().map(ToString::to_string).collect();
        Self {
            watch: own(watch),
            publish: own(publish),
        }
    }
}
