//! The command line.

mod check_token;
mod init;
#[cfg(feature = "nats")]
pub(crate) mod migrate;
mod publish;
mod watch;

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use clap::{Arg, ArgMatches, Args, FromArgMatches, Subcommand};
use isogloss_core::BoxError;

use crate::config::{ConfigArgs, Override, Sources};
use crate::plugin::{GrantArgs, GrantFlag};
use crate::{Config, Grant, Program, client, server};

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the gateway (the default)
    ///
    /// SIGTERM or Ctrl-C drains it. SIGHUP reloads its certificates and secrets.
    Serve,

    /// Write a short config file with fresh secrets
    ///
    /// It is the file that --config names, or one of the program's name. No file is overwritten.
    Init {
        /// The dialects to serve [default: all]
        #[arg(value_name = "DIALECT")]
        dialects: Vec<String>,
    },

    /// Print a client's credential, or check one
    ///
    /// It is made from the same secrets that the gateway reads, which need not be running.
    Token {
        dialect: String,

        #[command(flatten)]
        grant: GrantArgs,

        #[command(flatten)]
        checking: Box<check_token::Args>,
    },

    /// Send events to a running gateway
    Publish(publish::Args),

    /// Connect to a running gateway as a client, and print each message that arrives
    Watch(watch::Args),

    /// Copy a single node's data into the cluster that `broker` names
    ///
    /// The gateway of this data directory must be stopped. Its data stays in place, and nothing
    /// that the cluster holds is overwritten, except a revocation by a later one.
    #[cfg(feature = "nats")]
    Migrate,

    /// Check the config file, and the secrets and certificates that it names
    ///
    /// Nothing is changed, and no port is opened, so this is safe beside a running gateway.
    CheckConfig {
        /// The config file, if --config does not name it
        file: Option<PathBuf>,
    },

    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// The kit's commands and flags, with the program's and its plug-ins'.
pub(crate) fn definition(program: &Program) -> clap::Command {
    let name = program.name;
    let dialects = program.dialect_names();
    let for_dialects = |command: clap::Command| {
        let described = |arg: Arg| arg.help(format!("One of: {dialects}"));
        let command = command.args(GrantFlag::args(program));
        command.mut_args(|arg| {
            if arg.get_id() == "dialect" {
                described(arg)
            } else {
                arg
            }
        })
    };
    let listen = program.default_listen();
    let command = Command::augment_subcommands(clap::Command::new(name)).args(
        program
            .flags
            .iter()
            .map(|(_, flag)| flag.clone().global(true)),
    );
    let command = ConfigArgs::augment_args(command)
        .version(program.version)
        .about(program.about.unwrap_or("A realtime gateway"))
        .long_about(None)
        .after_help(program.after_help)
        .mut_arg("listen", |arg| {
            arg.help(format!("The gateway's address; port 0 picks a free one [default: {listen}]"))
        })
        .mut_arg("data_dir", |arg| {
            arg.help(format!("Where state and generated secrets are kept [default: {name}-data]"))
        })
        .mut_subcommand("token", for_dialects)
        .mut_subcommand("watch", for_dialects)
        .mut_subcommand("completions", |command| {
            command.after_help(format!(
                "For bash: {name} completions bash > ~/.local/share/bash-completion/completions/{name}"
            ))
        })
        .subcommands(program.manifests().flat_map(|it| it.commands.clone()));
    with_own_variables(command, program)
}

/// Renames the variables of all flags after the program, so that two programs on one machine do
/// not take each other's settings.
fn with_own_variables(command: clap::Command, program: &Program) -> clap::Command {
    let rename = |arg: Arg| {
        let key = arg
            .get_env()
            .and_then(|name| name.to_str()?.strip_prefix("ISOGLOSS_"));
        match key.map(|key| program.variable(key)) {
            Some(name) => arg.env(name),
            None => arg,
        }
    };
    let command = command.mut_args(rename);
    command.mut_subcommands(|inner| with_own_variables(inner, program))
}

pub(crate) async fn run(program: Arc<Program>, matches: &ArgMatches) -> Result<(), BoxError> {
    let flags = program.flags.iter();
    let overrides = flags.filter_map(|(key, flag)| Override::of_flag(key, flag, matches));
    let sources = Sources {
        overrides: overrides.collect(),
        args: ConfigArgs::from_arg_matches(matches)?,
        program,
    };
    warn_of_unread_file(&sources, matches);
    let outcome = match matches.subcommand() {
        None => server::serve(&sources).await,
        Some((name, args)) if Command::has_subcommand(name) => {
            Command::from_arg_matches(matches)?.run(sources, args).await
        }
        Some((name, args)) => {
            let config = Config::load(&sources)?;
            let has_it = |manifest: crate::Manifest| {
                manifest.commands.iter().any(|it| it.get_name() == name)
            };
            let plugin = config.all_plugins().find(|it| has_it(it.manifest()));
            return plugin
                .ok_or("no such command")?
                .run(&config, name, args)
                .await;
        }
    };
    outcome.map_err(anyhow::Error::reallocate_into_boxed_dyn_error_without_backtrace)
}

/// Reading it unasked would change what a start without `--config` has always done.
fn warn_of_unread_file(sources: &Sources, matches: &ArgMatches) {
    let needs_none = match matches.subcommand() {
        Some(("check-config", args)) => args.contains_id("file"),
        Some((name, _)) => matches!(name, "init" | "completions"),
        None => false,
    };
    let file = init::usual_file(&sources.program);
    if sources.args.config.is_none() && !needs_none && file.is_file() {
        tracing::warn!(
            "./{0} is not read; to use it, add --config {0}",
            file.display()
        );
    }
}

impl Command {
    async fn run(self, mut sources: Sources, matches: &ArgMatches) -> Result<()> {
        match self {
            Self::Serve => server::serve(&sources).await,
            Self::Init { dialects } => init::run(&sources, &dialects),
            Self::Token {
                dialect, checking, ..
            } if checking.check.is_some() => {
                check_token::run(Config::load_as_client(&sources)?, &dialect, *checking).await
            }
            Self::Token { dialect, grant, .. } => {
                let config = Config::load(&sources)?;
                let host = client::reachable(config.settings.listen.0).to_string();
                token(
                    &config,
                    &dialect,
                    &Grant::new(grant, &sources.program, matches, host),
                )
            }
            Self::Publish(args) => publish::run(&Config::load_as_client(&sources)?, args).await,
            Self::Watch(args) => {
                watch::run(&Config::load_as_client(&sources)?, args, matches).await
            }
            #[cfg(feature = "nats")]
            Self::Migrate => migrate::run(&Config::load(&sources)?).await,
            Self::CheckConfig { file } => {
                sources.args.config = file.or(sources.args.config);
                check_config(Config::load(&sources)?).await
            }
            Self::Completions { shell } => {
                let (program, mut script) = (&sources.program, Vec::new());
                clap_complete::generate(shell, &mut definition(program), program.name, &mut script);
                Ok(stdout().write_all(&script)?)
            }
        }
    }
}

fn token(config: &Config, dialect: &str, grant: &Grant) -> Result<()> {
    let directory = config.data_dir();
    let is_new = !directory.exists();
    let token = config.plugin(dialect)?.token(config, grant);
    let token = token.map_err(anyhow::Error::from_boxed)?;
    if is_new && directory.exists() {
        eprintln!(
            "note: made a secret in the new data directory {}; only a gateway that uses it takes this token",
            directory.display()
        );
    }
    Ok(writeln!(stdout(), "{token}")?)
}

async fn check_config(config: Config) -> Result<()> {
    let names = config.served_names();
    let address = config.settings.listen.0;
    let served = match names.is_empty() {
        true => format!("no dialect on {address}; {}", config.tables_to_add()),
        false => format!("{} on {address}", names.join(", ")),
    };
    server::check(config).await?;
    Ok(writeln!(stdout(), "ok: serves {served}")?)
}
