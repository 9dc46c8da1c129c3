//! `isogloss watch`.

use std::io::{Write, stdout};

use anyhow::{Context, Result, bail};
use fastwebsockets::{FragmentCollector, Frame, OpCode};

use super::remote::RemoteArgs;
use crate::config::Config;
use crate::dialects::{self, Grant};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// cozy, freesdn, mosaic or synapse
    dialect: String,

    /// What to subscribe to: a Cozy doctype, a FreeSDN pattern or a Synapse resource type
    #[arg(default_value = "", hide_default_value = true)]
    topic: String,

    /// Stop after this many messages
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,

    #[command(flatten)]
    grant: Grant,

    #[command(flatten)]
    remote: RemoteArgs,
}

pub(super) async fn run(config: &Config, args: Args) -> Result<()> {
    let dialect = dialects::find(config, &args.dialect)?;
    let remote = args.remote.for_clients(config)?;
    let opening = dialect.watch(config, &remote.host, &args.grant, &args.topic)?;
    let socket = remote.websocket(dialect.path(), &opening.headers).await?;
    let mut socket = FragmentCollector::new(socket);
    let broken = "the connection broke";
    for message in opening.messages {
        socket
            .write_frame(Frame::text(message.as_bytes().into()))
            .await
            .context(broken)?;
    }
    eprintln!(
        "Connected to {}. Waiting for events; Ctrl-C stops.",
        remote.host
    );

    for _ in 0..args.count.unwrap_or(u64::MAX) {
        let frame = loop {
            let frame = socket.read_frame().await.context(broken)?;
            if frame.opcode != OpCode::Pong {
                break frame;
            }
        };
        match (frame.opcode, &*frame.payload) {
            (OpCode::Close, [high, low, text @ ..]) => {
                let (code, text) = (
                    u16::from_be_bytes([*high, *low]),
                    String::from_utf8_lossy(text),
                );
                bail!("the gateway closed the connection: {code} {text}")
            }
            (OpCode::Close, _) => bail!("the gateway closed the connection"),
            (OpCode::Text, text) => {
                writeln!(stdout(), "{}", String::from_utf8_lossy(text).trim_end())?
            }
            (_, bytes) => writeln!(stdout(), "{}", hex::encode(bytes))?,
        }
        if let Some(reply) = dialect.watch_reply(&frame.payload) {
            let reply = Frame::text(reply.into_bytes().into());
            socket.write_frame(reply).await.context(broken)?;
        }
    }
    socket
        .write_frame(Frame::close(1000, b""))
        .await
        .context(broken)
}
