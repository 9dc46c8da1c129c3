//! The program's settings, from its defaults, its file, the environment and its command line.

mod environment;
mod fixed;
mod layers;
mod parse;
mod secrets;
mod settings;
mod shape;
mod values;

use std::any::Any;
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use isogloss_storage::DiskStorage;

pub(crate) use layers::Override;
#[cfg(not(all(feature = "nats", feature = "redis")))]
pub(crate) use parse::needs_feature;
pub use secrets::SecretSource;
use secrets::WhenMissing;
#[cfg(feature = "nats")]
pub(crate) use secrets::Written;
pub(crate) use settings::{DEFAULT_LISTEN, Listen, Settings, TlsFiles};
pub(crate) use shape::Shape;
pub(crate) use values::Address;
pub use values::{Count, Interval, Parsed, Period, Size, apply};

use crate::{Error, Plugin, Program};

/// The flags that every command takes. Their help and their variables depend on the program.
#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Settings")]
pub(crate) struct ConfigArgs {
    /// The config file [default: none, and each dialect has its default settings]
    #[arg(
        short,
        long,
        global = true,
        value_name = "FILE",
        env = "ISOGLOSS_CONFIG"
    )]
    pub(crate) config: Option<PathBuf>,

    #[arg(long, global = true, value_name = "ADDR", env = "ISOGLOSS_LISTEN")]
    pub(crate) listen: Option<Address>,

    #[arg(long, global = true, value_name = "DIR", env = "ISOGLOSS_DATA_DIR")]
    pub(crate) data_dir: Option<PathBuf>,
}

/// Where the settings come from.
#[derive(Clone)]
pub(crate) struct Sources {
    pub(crate) program: Arc<Program>,
    pub(crate) args: ConfigArgs,
    pub(crate) overrides: Vec<Override>,
}

/// The settings in force, and what is needed to resolve and to blame them.
pub struct Config {
    pub(crate) sources: Sources,
    pub(crate) settings: Settings,
    pub(crate) data_dir: PathBuf,
    /// The directory that has the generated secrets, while `data_dir` is a scratch one.
    secrets_of: Option<PathBuf>,
    /// The plug-ins that are served, in the program's order.
    pub(crate) served: Vec<(&'static str, Arc<dyn Plugin>)>,
    places: parse::Places,
    fixed: fixed::Fixed,
    when_missing: WhenMissing,
    ignored_variables: Vec<(String, String)>,
}

impl Config {
    /// A plug-in's table, as a [reload](crate::Setup::live) finds it.
    pub fn table<P: Plugin>(&self) -> Result<&P, Error> {
        let mut tables = self.served.iter().map(|(_, plugin)| &**plugin as &dyn Any);
        let table = tables.find_map(<dyn Any>::downcast_ref);
        table.ok_or_else(|| Error::new("the config file lacks the plug-in's table"))
    }

    /// The directory for all that the program keeps.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// Fails if a later release wrote the data directory. A plug-in's command calls this before
    /// it uses the directory; `serve` has done so before it mounts anything.
    pub fn check_data_dir(&self) -> Result<(), Error> {
        DiskStorage::check_format(self.data_dir()).map_err(Error::new)
    }

    /// Whether a `broker` is set.
    pub fn is_clustered(&self) -> bool {
        self.settings.broker.is_some() || !matches!(self.given_secret("broker", &None), Ok(None))
    }

    /// A path from the file, where it is relative to the file's own directory.
    pub fn path(&self, path: &Path) -> PathBuf {
        let directory = self.sources.args.config.as_deref().and_then(Path::parent);
        directory.unwrap_or(Path::new("")).join(path)
    }

    /// An error that names the file, the line and `key`, which is written as `chat.users[0].id`.
    /// Leave the value out of `problem`: it may be a misplaced secret.
    pub fn error(&self, key: &str, problem: impl Display) -> Error {
        self.places.error(key, problem)
    }

    pub(crate) fn load(sources: &Sources) -> Result<Self, Error> {
        let parse::Parsed {
            mut settings,
            served,
            places,
            mut fixed,
            ignored_variables,
        } = parse::read(sources)?;
        if let Some(address) = sources.args.listen {
            settings.listen = address;
            fixed.forget("listen");
        }
        let mut config = Self {
            sources: sources.clone(),
            settings,
            data_dir: PathBuf::new(),
            secrets_of: None,
            served,
            places,
            fixed,
            when_missing: WhenMissing::Generate,
            ignored_variables,
        };
        config.data_dir = match (&sources.args.data_dir, &config.settings.data_dir) {
            (Some(given), _) => {
                config.fixed.forget("data_dir");
                given.clone()
            }
            (None, Some(in_file)) => config.path(in_file),
            (None, None) => config.path(format!("{}-data", sources.program.name).as_ref()),
        };
        Ok(config)
    }

    /// For a command that talks to a running gateway, which could not know a fresh secret.
    pub(crate) fn load_as_client(sources: &Sources) -> Result<Self, Error> {
        Ok(Self {
            when_missing: WhenMissing::Fail,
            ..Self::load(sources)?
        })
    }

    /// For a trial: plug-ins get `scratch` for their data, and secrets are only read.
    pub(crate) fn move_to(&mut self, scratch: &Path) {
        self.secrets_of = Some(std::mem::replace(&mut self.data_dir, scratch.into()));
        if matches!(self.when_missing, WhenMissing::Generate) {
            self.when_missing = WhenMissing::Pretend;
        }
    }

    /// Tells of what may not be as the operator thinks.
    pub(crate) fn warn_of_oversights(&self) {
        for (name, reason) in &self.ignored_variables {
            tracing::warn!("the variable {name} is ignored: {reason}");
        }
        if self.served.is_empty() {
            tracing::warn!("no dialect is served; {}", self.tables_to_add());
        }
    }

    pub(crate) fn tables_to_add(&self) -> String {
        let tables = self
            .program()
            .manifests()
            .map(|it| format!("[{}]", it.name));
        format!(
            "add any of these tables to the config file: {}",
            Vec::from_iter(tables).join(", ")
        )
    }

    /// The settings as they are now, if they differ from these only in what a reload takes.
    pub(crate) fn load_again(&self) -> Result<Self, Error> {
        let fresh = Self::load(&self.sources)?;
        match self.fixed.difference(&fresh.fixed) {
            Some(key) => Err(fresh.error(key, "adding, changing or removing it takes a restart")),
            None => Ok(fresh),
        }
    }

    pub(crate) fn program(&self) -> &Arc<Program> {
        &self.sources.program
    }

    pub(crate) fn served_names(&self) -> Vec<&'static str> {
        self.served.iter().map(|(name, _)| *name).collect()
    }

    /// The table of the dialect that the user named.
    pub(crate) fn plugin(&self, name: &str) -> Result<&dyn Plugin, Error> {
        let mut served = self.served.iter();
        match served.find(|(other, _)| other.eq_ignore_ascii_case(name)) {
            Some((_, plugin)) => Ok(&**plugin),
            None if self.served.is_empty() => {
                Err(Error::new("the config file has no dialect's table"))
            }
            None => Err(Error::new(format!(
                "no dialect `{name}` is served; there are: {}",
                self.served_names().join(", ")
            ))),
        }
    }

    /// Every plug-in of the program, served or not, with its table where the file has one.
    pub(crate) fn all_plugins(&self) -> impl Iterator<Item = &dyn Plugin> {
        let listed = self.program().plugins.iter();
        listed.map(|it| self.plugin(it.manifest.name).unwrap_or(&*it.plugin))
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("file", &self.sources.args.config)
            .field("served", &self.served_names())
            .finish_non_exhaustive()
    }
}
