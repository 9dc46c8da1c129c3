//! What the suite is told about a server.

mod file;
mod gateway;
mod hook;
mod secrets;
mod settings;
mod table;

use std::{fmt, path::Path};

pub(crate) use hook::Hook;
pub(crate) use secrets::{Secrets, Source};
pub(crate) use settings::{HookSettings, Settings};
pub(crate) use table::{Described, Reader};

use crate::{Error, net::Trust};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A server's credentials, and the ways to make it do something.
///
/// The default knows nothing, so that only the cases that need nothing run. The book lists the
/// keys of a description.
#[derive(Clone)]
#[must_use]
pub struct Target {
    pub(crate) settings: Settings,
    pub(crate) events: Option<Hook>,
    pub(crate) revoke: Option<Hook>,
    pub(crate) trust: Trust,
}

impl Target {
    /// Reads a description in TOML. Paths and commands in it start from the working directory.
    ///
    /// ```
    /// let target = isogloss_conformance::Target::from_toml(
    ///     r#"
    ///     events.command = ["./emit-events"]
    ///     freesdn.secret = "the key of the server's tokens"
    ///     "#,
    /// )?;
    /// # Ok::<(), isogloss_conformance::Error>(())
    /// ```
    pub fn from_toml(description: &str) -> Result<Self, Error> {
        Settings::parse(description)
            .and_then(|it| Self::new(it, Path::new(".")))
            .map_err(Error::Target)
    }

    /// Reads a description from a file. Paths and commands in it start from the file's directory.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::load(path.as_ref(), |text, _| Settings::parse(text))
    }

    /// Describes an isogloss gateway by its config file, and holds it to our choices too.
    pub fn from_gateway_config(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::load(path.as_ref(), gateway::describe)
    }

    /// Causes events by calling `cause` with a JSON array of them, for a server in this process.
    ///
    /// ```
    /// let (events, _received) = tokio::sync::mpsc::channel::<String>(16);
    /// let target = isogloss_conformance::Target::default().on_events(move |json| {
    ///     let events = events.clone();
    ///     async move { events.send(json).await }
    /// });
    /// ```
    pub fn on_events<F, E>(mut self, cause: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.events = Some(Hook::function(cause));
        self
    }

    /// Revokes a user by calling `revoke` with a JSON object that has `tenant` and `user`.
    pub fn on_revoke<F, E>(mut self, revoke: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.revoke = Some(Hook::function(revoke));
        self
    }

    fn load(
        path: &Path,
        describe: fn(&str, &Path) -> Result<Settings, String>,
    ) -> Result<Self, Error> {
        let parent = path
            .parent()
            .filter(|parent| !parent.as_os_str().is_empty());
        let directory = parent.unwrap_or(Path::new("."));
        file::read(path)
            .and_then(|text| describe(&text, directory))
            .and_then(|settings| Self::new(settings, directory))
            .map_err(|problem| Error::File {
                path: path.to_owned(),
                problem,
            })
    }

    fn new(mut settings: Settings, directory: &Path) -> Result<Self, String> {
        settings.directory = directory.to_owned();
        let hook = |name: &str, described: &Option<HookSettings>| {
            let hook = described
                .as_ref()
                .map(|it| Hook::new(it, directory))
                .transpose();
            hook.map_err(|problem| format!("`{name}`: {problem}"))
        };
        let certificates = settings.tls.certificates.iter();
        let certificates = certificates.map(|path| file::certificate(&directory.join(path)));
        Ok(Self {
            events: hook("events", &settings.events)?,
            revoke: hook("revoke", &settings.revoke)?,
            trust: Trust(certificates.collect::<Result<_, _>>()?),
            settings,
        })
    }
}

impl Default for Target {
    fn default() -> Self {
        Self::from_toml("").expect("every key is optional")
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Target").finish_non_exhaustive()
    }
}
