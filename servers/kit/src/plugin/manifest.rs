//! What a plug-in adds to a program, beside its dialect.

use super::{GrantFlag, Keys};

/// A plug-in's name, and its share of the config file, the command line and the console.
#[derive(Debug)]
#[must_use]
pub struct Manifest {
    pub(crate) name: &'static str,
    pub(crate) keys: Option<Keys>,
    reloaded: Vec<&'static str>,
    template: Option<&'static str>,
    pub(crate) token_flags: Vec<GrantFlag>,
    pub(crate) commands: Vec<clap::Command>,
    pub(crate) openapi: Option<&'static str>,
    pub(crate) titles: Vec<(&'static str, &'static str)>,
    pub(crate) samples: Vec<(&'static str, &'static str)>,
}

impl Manifest {
    /// Names the plug-in's table, and its dialect on the command line.
    pub fn new(name: &'static str) -> Self {
        Self {
            name,
            keys: None,
            reloaded: Vec::new(),
            template: None,
            token_flags: Vec::new(),
            commands: Vec::new(),
            openapi: None,
            titles: Vec::new(),
            samples: Vec::new(),
        }
    }

    /// Says where the table keeps the keys of its clients' JWTs, for
    /// [`Setup::keyring`](crate::Setup::keyring). SIGHUP reloads them.
    pub fn keys(mut self, keys: Keys) -> Self {
        self.keys = Some(keys);
        self.reloads(Keys::NAMES)
    }

    /// Lists keys of the table, such as `users`, that the plug-in [reloads](crate::Setup::live).
    /// SIGHUP refuses a file in which any other has changed.
    pub fn reloads(mut self, keys: &[&'static str]) -> Self {
        self.reloaded.extend(keys);
        self
    }

    /// Gives the lines that the command `init` writes into the table. Each `<secret>` becomes a
    /// fresh one. By default there is a `secret`, if the manifest has [keys](Self::keys).
    pub fn template(mut self, lines: &'static str) -> Self {
        self.template = Some(lines);
        self
    }

    /// Adds `--<name> <VALUE>` to the commands `token` and `watch`, for
    /// [`Grant::values`](crate::Grant::values). Plug-ins may share a name.
    pub fn token_flag(
        mut self,
        name: &'static str,
        value: &'static str,
        help: &'static str,
    ) -> Self {
        self.token_flags.push(GrantFlag { name, value, help });
        self
    }

    /// Adds a command, which [`Plugin::run`](crate::Plugin::run) carries out.
    pub fn command(mut self, command: clap::Command) -> Self {
        self.commands.push(command);
        self
    }

    /// Gives JSON to merge into the OpenAPI document: the `paths` of the plug-in's control
    /// routes, the `webhooks` of its callbacks, and their `components`.
    pub fn openapi(mut self, json: &'static str) -> Self {
        self.openapi = Some(json);
        self
    }

    /// Spells a dialect's name for the console, where a capital first letter will not do.
    pub fn title(mut self, dialect: &'static str, title: &'static str) -> Self {
        self.titles.push((dialect, title));
        self
    }

    /// Adds an event, in JSON, to those that the console's playground offers.
    pub fn sample(mut self, label: &'static str, event: &'static str) -> Self {
        self.samples.push((label, event));
        self
    }

    pub(crate) fn first_keys(&self) -> &'static str {
        let secret = "# Your backend signs its clients' tokens with this.\nsecret = \"<secret>\"\n";
        self.template
            .or(self.keys.as_ref().map(|_| secret))
            .unwrap_or_default()
    }

    /// The whole names of the keys that are reloaded.
    pub(crate) fn reloaded_keys(&self) -> impl Iterator<Item = String> {
        let keys = self.reloaded.iter();
        keys.map(|key| format!("{}.{key}", self.name))
    }
}
