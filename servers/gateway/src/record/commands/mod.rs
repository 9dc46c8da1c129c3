//! `isogloss record`: a client for the record dialect, and its backups.

mod backup;
mod connection;
mod keys;
mod query;
mod submit;

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;
use isogloss_kit::Config;
use isogloss_record::Kind;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Make a signing key, and print its public half
    Keygen {
        /// The new key's file, which must not exist
        file: PathBuf,
    },

    /// Sign a record, and submit it to a running gateway
    Submit(submit::Args),

    /// Print a running gateway's records, newest first, each as a line of JSON
    Query(query::Args),

    /// Write a backup of all records in the data directory
    ///
    /// It is a consistent one, also while the gateway runs, and holds private records too.
    Export {
        /// The backup's file, or - for standard output
        file: PathBuf,
    },

    /// Validate the records of a backup, and merge them into the data directory
    ///
    /// A running gateway serves them at once, but does not send them to open subscriptions.
    /// In a cluster they go through the broker instead, as new submissions.
    Import {
        /// The backup's file, or - for standard input
        file: PathBuf,
    },
}

pub(super) async fn run(config: &Config, command: Command) -> Result<()> {
    match command {
        Command::Keygen { file } => keys::generate(&file),
        Command::Submit(args) => submit::run(config, args).await,
        Command::Query(args) => query::run(config, args).await,
        Command::Export { file } => backup::export(config, &file),
        Command::Import { file } => backup::import(config, &file).await,
    }
}

/// `TYPE=TEXT`, or `TYPE:HEX` for a value that is not text.
#[derive(Debug, Clone)]
struct TagArg {
    tag_type: u16,
    value: Vec<u8>,
}

impl FromStr for TagArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (tag_type, rest) = text.split_at(text.find(['=', ':'])?);
            let value = match rest.split_at(1) {
                ("=", text) => text.into(),
                (_, digits) => hex::decode(digits).ok()?,
            };
            Some(Self {
                tag_type: number(tag_type)?,
                value,
            })
        };
        parse().ok_or("expected TYPE=TEXT or TYPE:HEX, with a type from 0 to 65535")
    }
}

fn parse_kind(text: &str) -> Result<Kind, &'static str> {
    number(text)
        .map(Kind::new)
        .ok_or("expected a number from 0 to 65535")
}

fn number(text: &str) -> Option<u16> {
    match text.strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}
