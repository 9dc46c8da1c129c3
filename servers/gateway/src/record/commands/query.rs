//! `isogloss record query`.

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use isogloss_kit::{Config, RemoteArgs};
use isogloss_record::wire::{ClientMessage, QueryCode, QueryId, ServerMessage};
use isogloss_record::{Filter, Kind, PublicKey, Record, Reference, Timestamp};
use serde_json::{Value, json};

use super::connection::Connection;
use super::{TagArg, keys, parse_kind};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// IDs and addresses to get, in place of a search
    #[arg(conflicts_with = "search")]
    references: Vec<Reference>,

    /// The file of a key that identifies the connection over TLS, to see private records
    #[arg(long, value_name = "FILE", env = "ISOGLOSS_RECORD_KEY")]
    key: Option<PathBuf>,

    #[command(flatten)]
    search: Search,

    #[command(flatten)]
    remote: RemoteArgs,
}

#[derive(Debug, clap::Args)]
#[group(id = "search")]
#[command(next_help_heading = "Search (a repeated option matches any of its values)")]
struct Search {
    /// The author's public key
    #[arg(long, value_name = "KEY")]
    author: Vec<PublicKey>,

    /// The public key that signed
    #[arg(long, value_name = "KEY")]
    signer: Vec<PublicKey>,

    /// The kind's number
    #[arg(long, value_name = "N", value_parser = parse_kind)]
    kind: Vec<Kind>,

    /// A tag, as TYPE=TEXT or TYPE:HEX; all must have one type
    #[arg(long)]
    tag: Vec<TagArg>,

    /// Made at this time or later: a record's timestamp, or such as 2025-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,

    /// Made before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,

    /// Print only the newest N stored records
    #[arg(short = 'n', long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,

    /// Then print new records as they arrive
    #[arg(short, long)]
    follow: bool,
}

pub(super) async fn run(config: &Config, args: Args) -> Result<()> {
    let key = args.key.as_deref().map(keys::read).transpose()?;
    let references: Vec<_> = args
        .references
        .iter()
        .map(|name| *name.as_bytes())
        .collect();
    let filter = args.search.filter()?;
    let (id, limit, filter) = (
        QueryId::new(1),
        args.search.limit.unwrap_or(0),
        filter.as_bytes(),
    );
    let request = match (&references[..], args.search.follow) {
        ([], false) => ClientMessage::Query { id, limit, filter },
        ([], true) => ClientMessage::Subscribe { id, limit, filter },
        (references, _) => ClientMessage::Get { id, references },
    };

    let mut connection = Connection::open(config, &args.remote, key.as_ref()).await?;
    connection.send(request).await?;
    loop {
        match ServerMessage::decode(&connection.receive().await?)? {
            ServerMessage::Record { record, .. } => {
                let record = Record::parse(record).context("the relay sent an invalid record")?;
                writeln!(stdout(), "{}", describe(&record))?;
            }
            ServerMessage::LocallyComplete { .. } => {
                eprintln!("Waiting for new records; Ctrl-C stops.")
            }
            ServerMessage::QueryClosed {
                code: QueryCode::ON_REQUEST,
                ..
            } => break,
            ServerMessage::QueryClosed { code, .. } => bail!("the relay closed the query: {code}"),
            _ => {}
        }
    }
    connection.close().await;
    Ok(())
}

impl Search {
    fn filter(&self) -> Result<Filter> {
        let mut builder = Filter::builder();
        if !self.author.is_empty() {
            builder = builder.authors(self.author.clone());
        }
        if !self.signer.is_empty() {
            builder = builder.signing_keys(self.signer.clone());
        }
        if !self.kind.is_empty() {
            builder = builder.kinds(self.kind.clone());
        }
        if let [TagArg { tag_type, .. }, others @ ..] = &self.tag[..] {
            let has_one_type = others.iter().all(|tag| tag.tag_type == *tag_type);
            ensure!(has_one_type, "a filter can test only one type of tag");
            builder = builder.tag_values(*tag_type, self.tag.iter().map(|tag| [&tag.value]));
        }
        if let Some(time) = self.since {
            builder = builder.since(time);
        }
        if let Some(time) = self.until {
            builder = builder.until(time);
        }
        Ok(builder.build()?)
    }
}

fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let date = || {
        Some(
            SystemTime::try_from(text.parse::<jiff::Timestamp>().ok()?)
                .ok()?
                .into(),
        )
    };
    let time = text.parse().ok().map(Timestamp::from_millis).or_else(date);
    time.ok_or("expected a record's timestamp, or a time such as 2025-01-31T12:00:00Z")
}

fn describe(record: &Record<&[u8]>) -> Value {
    let tags = record
        .tags()
        .map(|tag| with_bytes(json!({ "type": tag.tag_type() }), "value", tag.value()));
    let fields = json!({
        "id": record.id().to_string(),
        "address": record.address().to_string(),
        "author": record.author().to_string(),
        "signer": record.signing_key().to_string(),
        "kind": record.kind().get(),
        "timestamp": record.timestamp().as_millis(),
        "flags": record.flags().bits(),
        "app_flags": record.app_flags(),
        "tags": tags.collect::<Vec<_>>(),
    });
    with_bytes(fields, "payload", record.payload())
}

/// Adds text as `name`, and anything else as `name_hex`.
fn with_bytes(mut object: Value, name: &str, bytes: &[u8]) -> Value {
    let is_text = |text: &&str| {
        text.chars()
            .all(|c| !c.is_control() || c.is_ascii_whitespace())
    };
    match str::from_utf8(bytes).ok().filter(is_text) {
        Some(text) => object[name] = text.into(),
        None => object[format!("{name}_hex")] = hex::encode(bytes).into(),
    }
    object
}
