//! The command `watch`.

use std::io::{Write, stdout};

use anyhow::{Result, bail};
use clap::ArgMatches;
use isogloss_core::Message;
use isogloss_core::http::{Body, BodyError, StatusCode};

use crate::plugin::GrantArgs;
use crate::remote::Remote;
use crate::{Config, Grant, RemoteArgs, Watch};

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
    let count = args.count.unwrap_or(u64::MAX);
    match watch.is_event_stream {
        true => follow_stream(&remote, watch, count).await,
        false => follow_socket(&remote, watch, count).await,
    }
}

async fn follow_socket(remote: &Remote, watch: Watch, count: u64) -> Result<()> {
    let mut socket = remote.websocket(&watch.path, &watch.headers).await?;
    for message in watch.messages {
        socket.send(message).await?;
    }
    announce(remote);
    for _ in 0..count {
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

/// Prints the messages that a browser would fire an event for, which are those with data.
async fn follow_stream(remote: &Remote, watch: Watch, mut count: u64) -> Result<()> {
    let mut request = http::Request::get(remote.url(&watch.path));
    for (name, value) in &watch.headers {
        request = request.header(*name, value);
    }
    let request = request.body(Body::default())?;
    let mut body = remote.send(request, StatusCode::OK).await?.into_body();
    announce(remote);
    let mut unread = Vec::new();
    while count > 0 {
        let Some(end) = unread.windows(2).position(|pair| pair == b"\n\n") else {
            match body.next().await {
                Ok(Some(piece)) => unread.extend(piece),
                Err(BodyError::Stalled) => {}
                Ok(None) | Err(_) => bail!("the gateway ended the stream"),
            }
            continue;
        };
        let message = String::from_utf8(unread.drain(..end + 2).collect())?;
        let fields: Vec<_> = message
            .lines()
            .filter(|line| !line.starts_with(':'))
            .collect();
        if fields.iter().any(|field| field.starts_with("data:")) {
            writeln!(stdout(), "{}", fields.join("\n"))?;
            count -= 1;
        }
    }
    Ok(())
}

fn announce(remote: &Remote) {
    eprintln!(
        "Connected to {}. Waiting for events; Ctrl-C stops.",
        remote.host
    );
}
