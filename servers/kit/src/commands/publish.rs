//! The command `publish`.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Read, Write, stderr, stdin, stdout};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use isogloss_core::Json;
use isogloss_core::http::{StatusCode, header};
use serde::{Deserialize, Serialize};

use crate::Config;
use crate::remote::{RemoteArgs, answer_text};

/// A larger body is no experiment, and a report would slow it down.
const MAX_REPORTED_BYTES: usize = 8 << 10;
const MAX_SHOWN: usize = 10;

#[derive(Deserialize)]
struct Answer {
    published: u64,
    #[serde(default)]
    report: Vec<BTreeMap<String, Reach>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reach {
    Connections(u64),
    Skipped(String),
}

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// A file of events in JSON, NDJSON or (named *.msgpack) MessagePack, or the JSON itself
    /// [default: standard input]
    #[arg(value_name = "EVENTS", conflicts_with = "topic")]
    events: Option<PathBuf>,

    #[command(flatten)]
    event: OneEvent,

    #[command(flatten)]
    remote: RemoteArgs,
}

#[derive(Debug, clap::Args, Serialize)]
#[command(next_help_heading = "One event, in place of a file")]
struct OneEvent {
    /// The topic
    #[arg(long)]
    topic: Option<String>,

    /// The tenant
    #[arg(long, requires = "topic", default_value = isogloss_core::DEFAULT_TENANT)]
    tenant: String,

    /// What the event is about
    #[arg(long, requires = "topic")]
    id: Option<String>,

    /// What happened to it [default: notify]
    #[arg(long, requires = "topic", value_parser = ["notify", "create", "update", "delete"])]
    op: Option<String>,

    /// The payload
    #[arg(long, requires = "topic", value_name = "JSON", value_parser = Json::parse)]
    data: Option<Json>,

    /// The value from before the change
    #[arg(long, requires = "topic", value_name = "JSON", value_parser = Json::parse)]
    old: Option<Json>,

    /// An object of extra fields
    #[arg(long, requires = "topic", value_name = "JSON", value_parser = Json::parse)]
    meta: Option<Json>,

    /// Limit the event to this user; repeat it for more
    #[arg(long, requires = "topic", value_name = "USER")]
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<Vec<String>>,
}

pub(super) async fn run(config: &Config, args: Args) -> Result<()> {
    let body = match args.events.as_deref() {
        _ if args.event.topic.is_some() => serde_json::to_vec(&args.event)?,
        None if stdin().is_terminal() => bail!("name a file of events, or give one with --topic"),
        events => read(events.unwrap_or(Path::new("-")))?,
    };
    let remote = args.remote.for_control(config)?;
    let wants_report = stderr().is_terminal() && body.len() <= MAX_REPORTED_BYTES;
    let query = if wants_report { "?report=true" } else { "" };
    let mut request = http::Request::post(remote.url("/_isogloss/publish") + query).header(
        header::AUTHORIZATION,
        format!("Bearer {}", config.api_key()?.expose()),
    );
    // With no type, the gateway takes JSON and NDJSON alike.
    if args
        .events
        .is_some_and(|path| path.extension().is_some_and(|it| it == "msgpack"))
    {
        request = request.header(header::CONTENT_TYPE, "application/msgpack");
    }
    let response = remote
        .send(request.body(body.into())?, StatusCode::OK)
        .await?;
    let Answer { published, report } = serde_json::from_str(&answer_text(response).await?)
        .context("the answer is not a gateway's; is --url right?")?;
    for (index, by_dialect) in report.iter().enumerate().take(MAX_SHOWN) {
        eprint!("{}", describe(index, by_dialect));
    }
    if report.len() > MAX_SHOWN {
        eprintln!("And {} more events.", report.len() - MAX_SHOWN);
    }
    Ok(writeln!(stdout(), r#"{{"published":{published}}}"#)?)
}

fn describe(index: usize, by_dialect: &BTreeMap<String, Reach>) -> String {
    let mut text = format!("Event {index}, on this node:\n");
    for (dialect, reach) in by_dialect {
        text += &match reach {
            Reach::Connections(0) => {
                format!("  {dialect}: no connection subscribes to it and may see it\n")
            }
            Reach::Connections(1) => format!("  {dialect}: 1 connection\n"),
            Reach::Connections(count) => format!("  {dialect}: {count} connections\n"),
            Reach::Skipped(why) => format!("  {dialect}: skipped: {why}\n"),
        };
    }
    text
}

fn read(events: &Path) -> Result<Vec<u8>> {
    match events.to_str() {
        Some("-") => {
            let mut body = Vec::new();
            stdin()
                .read_to_end(&mut body)
                .context("cannot read standard input")?;
            Ok(body)
        }
        Some(json) if json.starts_with(['{', '[']) && !events.exists() => Ok(json.into()),
        _ => std::fs::read(events).with_context(|| format!("cannot read {}", events.display())),
    }
}
