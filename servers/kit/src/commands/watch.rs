//! The command `watch`.

use std::io::{Write, stdout};

use anyhow::Result;
use clap::ArgMatches;
use isogloss_core::Message;

use crate::plugin::GrantArgs;
use crate::{Config, Grant, RemoteArgs};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    dialect: String,

    /// What to subscribe to: a topic, a pattern or a type, as the dialect has them
    #[arg(default_value = "", hide_default_value = true)]
    topic: String,

    /// Stop after this many messages
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,

    #[command(flatten)]
    grant: GrantArgs,

    #[command(flatten)]
    remote: RemoteArgs,
}

pub(super) async fn run(config: &Config, args: Args, matches: &ArgMatches) -> Result<()> {
    let plugin = config.plugin(&args.dialect)?;
    let remote = args.remote.for_clients(config, None)?;
    let grant = Grant::new(args.grant, config.program(), matches, remote.host.clone());
    let watch = plugin.watch(config, &grant, &args.topic);
    let watch = watch.map_err(anyhow::Error::from_boxed)?;
    let mut socket = remote.websocket(&watch.path, &watch.headers).await?;
    for message in watch.messages {
        socket.send(message).await?;
    }
    eprintln!(
        "Connected to {}. Waiting for events; Ctrl-C stops.",
        remote.host
    );

    for _ in 0..args.count.unwrap_or(u64::MAX) {
        let message = socket.receive().await?;
        match &message {
            Message::Text(text) => writeln!(stdout(), "{}", text.trim_end())?,
            Message::Binary(bytes) => writeln!(stdout(), "{}", hex::encode(bytes))?,
        }
        if let Some(reply) = (watch.reply)(message.as_bytes()) {
            socket.send(reply).await?;
        }
    }
    socket.close().await;
    Ok(())
}
