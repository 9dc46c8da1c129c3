//! A list of plug-ins with a name, and its `main`.

use std::fmt;
use std::io::{self, ErrorKind};
use std::process::ExitCode;
use std::sync::Arc;

use isogloss_core::BoxError;
use serde::de::DeserializeOwned;
use toml::de::ValueDeserializer;

use crate::config::{DEFAULT_LISTEN, Shape};
use crate::{Manifest, Plugin, commands, logging};

/// A gateway that serves the listed plug-ins. The [crate's example](crate) is a whole one.
#[must_use]
pub struct Program {
    pub(crate) name: &'static str,
    pub(crate) version: &'static str,
    pub(crate) about: Option<&'static str>,
    pub(crate) after_help: Option<&'static str>,
    pub(crate) plugins: Vec<Listed>,
    /// Keys of the config file that this build lacks, each with the feature that it needs.
    pub(crate) left_out: Vec<(&'static str, &'static str)>,
    pub(crate) defaults: &'static str,
    pub(crate) flags: Vec<(&'static str, clap::Arg)>,
    log_filter: &'static str,
}

pub(crate) struct Listed {
    pub(crate) manifest: Manifest,
    /// As the program gave it.
    pub(crate) plugin: Arc<dyn Plugin>,
    pub(crate) read_table: fn(ValueDeserializer<'_>) -> Result<Arc<dyn Plugin>, TableError>,
    pub(crate) shape: fn(&[&'static str]) -> Shape,
}

pub(crate) type TableError = serde_path_to_error::Error<toml::de::Error>;

impl Program {
    /// A program with no dialect yet.
    ///
    /// The name also makes those of its variables and its data directory: `acme` reads
    /// `ACME_CONFIG` and `ACME_API_KEY`, and keeps its state in `acme-data`.
    pub fn new(name: &'static str) -> Self {
        let cluster = [("broker", "nats"), ("nats", "nats")].into_iter();
        Self {
            name,
            version: env!("CARGO_PKG_VERSION"),
            about: None,
            after_help: None,
            plugins: Vec::new(),
            left_out: cluster.filter(|_| !cfg!(feature = "nats")).collect(),
            defaults: "",
            flags: Vec::new(),
            log_filter: "info",
        }
    }

    /// Adds a dialect. With no config file, `plugin` is served as it is. With one, the dialect is
    /// served if the file has its table, which is read into a fresh `P`.
    ///
    /// # Panics
    ///
    /// If an earlier plug-in has the same name.
    pub fn with<P: Plugin + DeserializeOwned>(mut self, plugin: P) -> Self {
        let manifest = plugin.manifest();
        let name = manifest.name;
        assert!(self.listed(name).is_none(), "two plug-ins are `{name}`");
        self.plugins.push(Listed {
            manifest,
            plugin: Arc::new(plugin),
            shape: Shape::at::<P>,
            read_table: |table| Ok(Arc::new(serde_path_to_error::deserialize::<_, P>(table)?)),
        });
        self
    }

    /// Says that `table` takes a cargo feature that this build lacks, so that a config file with
    /// that table gets an error that names the feature.
    pub fn without(mut self, table: &'static str, feature: &'static str) -> Self {
        self.left_out.push((table, feature));
        self
    }

    /// What `--version`, the console and the statistics show. Default: the kit's version.
    pub fn version(mut self, version: &'static str) -> Self {
        self.version = version;
        self
    }

    /// The first line of `--help`.
    pub fn about(mut self, text: &'static str) -> Self {
        self.about = Some(text);
        self
    }

    /// The end of `--help`.
    pub fn after_help(mut self, text: &'static str) -> Self {
        self.after_help = Some(text);
        self
    }

    /// Settings in TOML that apply where the config file is silent. A plug-in whose table is
    /// among them is always served.
    pub fn defaults(mut self, toml: &'static str) -> Self {
        self.defaults = toml;
        self
    }

    /// Adds a flag that overrides `key` of the config file, such as `chat.rooms`.
    ///
    /// A switch sets it to `true`, and a flag that may be repeated sets a list. A value that is
    /// parsed as a `PathBuf` is relative to the working directory.
    pub fn flag(mut self, key: &'static str, flag: clap::Arg) -> Self {
        self.flags.push((key, flag));
        self
    }

    /// What is logged when `RUST_LOG` is not set, in its syntax. Default: `info`.
    ///
    /// A target that is `off` here stays so, unless `RUST_LOG` names it.
    pub fn log_filter(mut self, filter: &'static str) -> Self {
        self.log_filter = filter;
        self
    }

    /// Reads the command line and does what it says, on a runtime of its own.
    #[must_use = "return it from `main`"]
    pub fn run(self) -> ExitCode {
        let matches = commands::definition(&self).get_matches();
        logging::start(self.log_filter);
        let outcome = tokio::runtime::Runtime::new()
            .map_err(BoxError::from)
            .and_then(|runtime| runtime.block_on(commands::run(Arc::new(self), &matches)));
        let error = outcome.err().filter(|error| !is_closed_output(error));
        let status = ExitCode::from(u8::from(error.is_some()));
        logging::finish(
            error.map(|error| format!("error: {:#}", anyhow::Error::from_boxed(error))),
        );
        status
    }

    pub(crate) fn listed(&self, name: &str) -> Option<&Listed> {
        self.plugins.iter().find(|it| it.manifest.name == name)
    }

    pub(crate) fn manifests(&self) -> impl Iterator<Item = &Manifest> {
        self.plugins.iter().map(|listed| &listed.manifest)
    }

    pub(crate) fn dialect_names(&self) -> String {
        Vec::from_iter(self.manifests().map(|it| it.name)).join(", ")
    }

    pub(crate) fn default_listen(&self) -> String {
        let defaults: toml::Table = self.defaults.parse().unwrap_or_default();
        let listen = defaults.get("listen").and_then(toml::Value::as_str);
        listen.unwrap_or(DEFAULT_LISTEN).into()
    }

    /// The environment variable of a key, such as `ACME_CHAT_SECRET` for `chat.secret`.
    pub(crate) fn variable(&self, key: &str) -> String {
        let name = format!("{}_{key}", self.name).to_uppercase();
        name.replace(['.', '-'], "_")
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plugins: Vec<_> = self.manifests().map(|it| it.name).collect();
        f.debug_struct("Program")
            .field("name", &self.name)
            .field("plugins", &plugins)
            .finish_non_exhaustive()
    }
}

/// As when the output is piped into `head`. Other I/O errors come with a context.
fn is_closed_output(error: &BoxError) -> bool {
    let io = error.downcast_ref::<io::Error>();
    io.is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
