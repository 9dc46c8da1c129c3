//! The command line.

mod hash_password;
pub(crate) mod migrate;
mod publish;
mod record;
mod remote;
mod watch;

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{Config, ConfigArgs};
use crate::dialects::{self, Grant};
use crate::{client, server};

const EXAMPLES: &str = "\
Examples:
  isogloss
      Serve every dialect on 127.0.0.1:8080, with generated secrets
  isogloss watch freesdn 'device.*'
      Connect as a client, and print what arrives
  isogloss publish --topic device.offline --data '{\"name\":\"ap-3\"}'
      Publish one event
  isogloss serve --config isogloss.toml
      Serve the dialects that the file has a table for

RUST_LOG sets how much is logged: error, warn, info (the default) or debug.";

/// A realtime gateway: publish an event once, and WebSocket clients of five protocols get it,
/// each in its own form
#[derive(Debug, Parser)]
#[command(name = "isogloss", version, after_help = EXAMPLES)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Option<Command>,

    #[command(flatten)]
    settings: ConfigArgs,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the gateway (the default)
    ///
    /// SIGTERM or Ctrl-C drains it. SIGHUP reloads its certificates and secrets.
    Serve,

    /// Print a client's credential
    ///
    /// It is made from the same secrets that the gateway reads, which need not be running.
    Token {
        /// cozy, freesdn, mosaic or synapse
        dialect: String,

        #[command(flatten)]
        grant: Grant,
    },

    /// Send events to a running gateway
    Publish(publish::Args),

    /// Connect to a running gateway as a client, and print each message that arrives
    Watch(watch::Args),

    /// Sign, submit, query and back up the record dialect's records
    #[command(subcommand)]
    Record(record::Command),

    /// Copy a single node's data into the cluster that `broker` names
    ///
    /// The gateway of this data directory must be stopped. Its data stays in place, and nothing
    /// that the cluster holds is overwritten, except a revocation by a later one.
    Migrate,

    /// Check the config file, and the secrets and certificates that it names
    ///
    /// Nothing is changed, and no port is opened, so this is safe beside a running gateway.
    CheckConfig {
        /// The config file, if --config does not name it
        file: Option<PathBuf>,
    },

    /// Print a Mosaic user's `password_hash`, for the password on standard input
    HashPassword,

    /// Print a shell's completion script
    ///
    /// For bash: isogloss completions bash > ~/.local/share/bash-completion/completions/isogloss
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Cli {
    pub(crate) async fn run(self) -> Result<()> {
        let Self { command, settings } = self;
        match command.unwrap_or(Command::Serve) {
            Command::Serve => server::serve(&settings).await,
            Command::Token { dialect, grant } => token(&Config::load(&settings)?, &dialect, &grant),
            Command::Publish(args) => publish::run(&Config::load_as_client(&settings)?, args).await,
            Command::Watch(args) => watch::run(&Config::load_as_client(&settings)?, args).await,
            Command::Record(command) => record::run(&Config::load(&settings)?, command).await,
            Command::Migrate => migrate::run(&Config::load(&settings)?).await,
            Command::CheckConfig { file } => {
                let config = file.or(settings.config);
                check_config(Config::load(&ConfigArgs { config, ..settings })?).await
            }
            Command::HashPassword => hash_password::run(),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "isogloss", &mut script);
                Ok(stdout().write_all(&script)?)
            }
        }
    }
}

fn token(config: &Config, dialect: &str, grant: &Grant) -> Result<()> {
    let host = client::reachable(config.settings.listen.0).to_string();
    let directory = config.data_dir();
    let is_new = !directory.exists();
    let token = dialects::find(config, dialect)?.token(config, &host, grant)?;
    if is_new && directory.exists() {
        eprintln!(
            "note: made a secret in the new data directory {}; only a gateway that uses it takes this token",
            directory.display()
        );
    }
    Ok(writeln!(stdout(), "{token}")?)
}

async fn check_config(config: Config) -> Result<()> {
    let names: Vec<_> = config
        .settings
        .dialects()
        .iter()
        .map(|table| table.name())
        .collect();
    let served = if names.is_empty() {
        "no dialect".into()
    } else {
        names.join(", ")
    };
    let address = config.settings.listen.0;
    server::check(config).await?;
    Ok(writeln!(stdout(), "ok: serves {served} on {address}")?)
}
