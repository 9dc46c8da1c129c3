//! The gateway's settings, from its file and its command line.

mod fixed;
mod parse;
#[cfg(test)]
mod reference;
mod secrets;
mod settings;
mod values;

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use isogloss_storage::DiskStorage;

pub(crate) use secrets::{SecretSource, unreadable_secret};
pub(crate) use settings::{Listen, Settings, TlsFiles};
pub(crate) use values::{Address, Count, Interval, Parsed, Period, Size};

/// Where the settings come from. Every command takes these.
#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Settings")]
pub(crate) struct ConfigArgs {
    /// The config file [default: none, and all dialects are served]
    #[arg(
        short,
        long,
        global = true,
        value_name = "FILE",
        env = "ISOGLOSS_CONFIG"
    )]
    pub(crate) config: Option<PathBuf>,

    /// The gateway's address; port 0 picks a free one [default: 127.0.0.1:8080]
    #[arg(long, global = true, value_name = "ADDR", env = "ISOGLOSS_LISTEN")]
    pub(crate) listen: Option<Address>,

    /// Where state and generated secrets are kept [default: isogloss-data]
    #[arg(long, global = true, value_name = "DIR", env = "ISOGLOSS_DATA_DIR")]
    pub(crate) data_dir: Option<PathBuf>,
}

/// The settings in force, and what is needed to resolve and to blame them.
#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) settings: Settings,
    file: Option<PathBuf>,
    lines: parse::Lines,
    fixed: fixed::Fixed,
    generates_secrets: bool,
}

impl Config {
    pub(crate) fn load(args: &ConfigArgs) -> Result<Self> {
        let (settings, lines, mut fixed) = match &args.config {
            Some(path) => parse::settings(path, &crate::text::read(path)?)?,
            None => (
                Settings::without_file()?,
                parse::Lines::default(),
                fixed::Fixed::default(),
            ),
        };
        if args.listen.is_some() {
            fixed.forget("listen");
        }
        if args.data_dir.is_some() {
            fixed.forget("data_dir");
        }
        let file = args.config.clone();
        let mut config = Self {
            settings,
            file,
            lines,
            fixed,
            generates_secrets: true,
        };
        let in_file = config.path(&config.settings.data_dir);
        config.settings.data_dir = args.data_dir.clone().unwrap_or(in_file);
        config.settings.listen = args.listen.unwrap_or(config.settings.listen);
        Ok(config)
    }

    /// For a command that talks to a running gateway, which could not know a fresh secret.
    pub(crate) fn load_as_client(args: &ConfigArgs) -> Result<Self> {
        Ok(Self {
            generates_secrets: false,
            ..Self::load(args)?
        })
    }

    /// The settings as they are now, if they differ from these only in what a reload takes.
    pub(crate) fn load_again(&self, args: &ConfigArgs) -> Result<Self> {
        let fresh = Self::load(args)?;
        match self.fixed.difference(&fresh.fixed) {
            Some(key) => Err(fresh.error(key, "adding, changing or removing it takes a restart")),
            None => Ok(fresh),
        }
    }

    /// Comes before any use of the data directory by a command that does not open its tables.
    pub(crate) fn check_data_dir(&self) -> Result<()> {
        Ok(DiskStorage::check_format(self.data_dir())?)
    }

    pub(crate) fn data_dir(&self) -> &Path {
        &self.settings.data_dir
    }

    pub(crate) fn is_clustered(&self) -> bool {
        self.settings.broker.is_some() || !matches!(self.given_secret("broker", &None), Ok(None))
    }

    /// A path from the file, where it is relative to the file's own directory.
    pub(crate) fn path(&self, path: &Path) -> PathBuf {
        let directory = self.file.as_deref().and_then(Path::parent);
        directory.unwrap_or(Path::new("")).join(path)
    }

    /// An error that names the file, the line and `key`, which is written as `mosaic.users[0].id`.
    pub(crate) fn error(&self, key: &str, problem: impl Display) -> anyhow::Error {
        match &self.file {
            Some(file) => parse::error(file, self.lines.of(key), key, problem),
            None => anyhow!("`{key}`: {problem:#}"),
        }
    }
}
